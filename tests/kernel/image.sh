# shellcheck shell=bash
# Makes what the guest boots: Debian's cloud kernel, and an initramfs of this machine's programs.

# shellcheck disable=SC2034
IMAGE_PACKAGES=(gcc libc6-dev nbdkit-plugin-dev pkg-config busybox-static cpio kmod nbdkit
  nbd-client libnbd-bin e2fsprogs xfsprogs mdadm cryptsetup-bin strace xz-utils)
KERNEL_PACKAGE=${JBOD_KERNEL:-linux-image-cloud-amd64}
KERNEL=$ROOT/build/kernel${JBOD_KERNEL:+-$JBOD_KERNEL}

# KERNEL_PACKAGE holds a kernel, or depends on the package that does.
download_kernel() {
  local package
  package=$(apt-cache depends "$KERNEL_PACKAGE" 2>/dev/null |
    awk '$1 == "Depends:" && $2 ~ /^linux-image-/ { print $2 }')
  env -C "$WORK" apt-get -qq -o APT::Sandbox::User=root download "${package:-$KERNEL_PACKAGE}"
}

fetch_kernel() {
  local unpacked modules
  [[ $(dpkg --print-architecture) == amd64 ]] || die "this test needs Debian on amd64"
  echo "Fetching $KERNEL_PACKAGE into $KERNEL"
  if ! download_kernel; then
    # The package lists are absent, or name a kernel that the mirror no longer has.
    apt_get update || true
    download_kernel || die "cannot download the kernel of $KERNEL_PACKAGE"
  fi
  mkdir -p "${KERNEL%/*}"
  unpacked=$(mktemp -d "$KERNEL.XXXXXX")
  dpkg -x "$WORK"/linux-image-*.deb "$unpacked"
  [[ -d $unpacked/lib ]] || ln -s usr/lib "$unpacked/lib"
  modules=("$unpacked"/lib/modules/*)
  depmod -b "$unpacked" "${modules[0]##*/}"
  mv -T "$unpacked" "$KERNEL"
}

# add_modules TREE MODULE...: numbered in the order in which they must be loaded.
add_modules() {
  local tree=$1 modules=("$KERNEL"/lib/modules/*) file number=100
  mkdir "$tree/modules"
  modprobe -C /dev/null -d "$KERNEL" -S "${modules[0]##*/}" --show-depends -a "${@:2}" |
    sed -n 's/^insmod \(.*\.ko[.xz]*\).*/\1/p' | awk '!seen[$0]++' |
    while read -r file; do
      number=$((number + 1))
      xz -dcf "$file" >"$tree/modules/$number-$(basename "$file" .xz)"
    done
  # jbodctl attach must be able to load this one itself.
  mkdir -p "$tree/lib/modules/${modules[0]##*/}"
  cp "$tree"/modules/*-nbd.ko "$tree/lib/modules/${modules[0]##*/}/nbd.ko"
  echo nbd.ko: >"$tree/lib/modules/${modules[0]##*/}/modules.dep"
}

# build_churn FILE
build_churn() {
  cc -O2 -D_GNU_SOURCE -pthread -o "$1" "$HERE/churn.c"
}

# add_libraries TREE PROGRAM...
add_libraries() {
  # glibc loads libgcc_s only when a thread exits, so ldd does not list it.
  { ldd "${@:2}" && echo ' /lib/x86_64-linux-gnu/libgcc_s.so.1 '; } |
    sed -n 's|.*[[:space:]]\(/[^ ]*\) .*|\1|p' | sort -u | xargs cp --parents -t "$1"
}

add_programs() {
  local tree=$1 name programs=() products=("$BUILD"/{jbod-plugin.so,jbod_server,jbodctl})
  for name in bash nbdkit nbd-client nbdcopy nbdinfo mkfs.ext4 e2fsck dumpe2fs resize2fs \
    mkfs.xfs xfs_repair mdadm losetup blkdiscard cryptsetup strace; do
    programs+=("$(command -v "$name")")
  done
  cp "${programs[@]}" "$(command -v busybox)" "$tree/bin"
  build_churn "$tree/bin/churn"
  for name in stop_at_freeze stop_at_resize; do
    cc -D_GNU_SOURCE -shared -fPIC -o "$tree/jbod/$name.so" "$HERE/$name.c"
  done
  cp --parents -t "$tree" "$(pkg-config --variable=plugindir nbdkit)/nbdkit-file-plugin.so" \
    "$(pkg-config --variable=filterdir nbdkit)/nbdkit-cache-filter.so"
  cp "${products[@]}" "$tree/jbod"
  add_libraries "$tree" "${programs[@]}" "${products[@]}"
}

# add_payload FOLDER SIZE...: random files and their checksums.
add_payload() {
  local folder=$1 size
  mkdir -p "$folder/nested"
  for size in "${@:2}"; do
    head -c "$size" /dev/urandom >"$folder/$size"
    head -c "$size" /dev/urandom >"$folder/nested/$size"
  done
  (cd "$folder" && find . -type f -exec md5sum {} +) >"$folder.md5"
}

# fill_tree TREE [MODULE...]: with the guest's files, and those modules besides the usual ones.
fill_tree() {
  local tree=$1
  mkdir -p "$tree"/{bin,dev,etc,mnt,proc,run,sys,tmp,var/tmp,jbod/scripts}
  add_modules "$tree" nbd loop xfs raid456 dm-crypt xts ecb vfat nls_cp437 nls_ascii "${@:2}"
  add_programs "$tree"
  add_payload "$tree/payload/small" 1 255 257 4096 30001 200000
  add_payload "$tree/payload/large" 1 511 4097 65536 300001 1500000
  cp /etc/mke2fs.conf "$tree/etc"
  echo nobody:x:65534:65534::/:/bin/sh >"$tree/etc/passwd"
  cp "$ROOT"/scripts/{lib.sh,demo} "$tree/jbod/scripts"
  cp "$ROOT/README.md" "$tree/jbod"
  cp -r "$HERE"/{init,guest.sh,scenarios} "$tree"
}

# pack_tree TREE INITRAMFS
pack_tree() {
  (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0) >"$2"
}

# boot_guest SECONDS KERNEL_ARGUMENTS QEMU_OPTION...: prints its console.
boot_guest() {
  # On a busy host, the emulated timer can fail the kernel's check of it.
  local options="console=ttyS0 loglevel=1 panic=-1 no_timer_check mitigations=off cryptomgr.notests"
  # Random addresses and clearing pages double what it costs to start a program in an emulator.
  options+=" norandmaps init_on_alloc=0 transparent_hugepage=never"
  timeout --foreground "$1" qemu-system-x86_64 -accel tcg -nic none -nodefaults \
    -display none -serial stdio -no-reboot -kernel "$KERNEL"/boot/vmlinuz-* \
    -append "$options $2" "${@:3}" </dev/null | sed -u 's/\r//g'
}
