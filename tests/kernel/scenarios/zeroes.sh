# shellcheck shell=bash
# The kernel learns what the export can do, and zeroes a range without sending the zeros.

queue() {
  cat "/sys/block/${device##*/}/queue/$1"
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 8M
device=$(jbodctl attach "$(address_of jbod)" timeout=60)
[[ $(queue write_cache) == 'write back' ]]
(($(queue fua) == 1 && $(queue discard_max_bytes) > 0 && $(queue rotational) == 0))

# An older kernel does not use the flag, but shows that it was given.
mount -t debugfs none /sys/kernel/debug
read -r _ flags <"/sys/kernel/debug/nbd/${device##*/}/flags"
umount /sys/kernel/debug
((flags & 1 << 6)) || die "NBD_FLAG_SEND_WRITE_ZEROES is not among $flags"
[[ $(uname -r) =~ ^([0-9]+)\.([0-9]+) ]]
if ((BASH_REMATCH[1] * 100 + BASH_REMATCH[2] >= 612)); then
  (($(queue write_zeroes_max_bytes) > 0))
fi

head -c 2097152 /dev/urandom >"$WORK/expected"
quietly dd "if=$WORK/expected" "of=$device" bs=1M oflag=direct
blkdiscard --zeroout --offset 512 --length 1M "$device"
quietly dd if=/dev/zero "of=$WORK/expected" bs=512 seek=1 count=2048 conv=notrunc
dd "if=$device" bs=1M count=2 iflag=direct 2>/dev/null | cmp - "$WORK/expected"
check_kernel_log
