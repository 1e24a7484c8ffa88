# shellcheck shell=bash
# A snapshot freezes each filesystem on its volume, wherever that is mounted, and no other.

# Partitions of 16, 16 and 8 MiB, from 1 MiB on.
partition() {
  printf '%s\n' n p 1 2048 34815 n p 2 34816 67583 n p 3 67584 83967 w |
    fdisk -u "$1" >/dev/null 2>&1 || true # It complains if the kernel is slow to read them.
  wait_until test -e "${1}p3"
}

# check_part SNAPSHOT MEBIBYTE CHECK: runs CHECK on the 16 MiB from there.
check_part() {
  attach_volume "$1"
  dd "if=/dev/jbod/$1" "of=$WORK/part" bs=1M "skip=$2" count=16 2>/dev/null
  jbodctl detach "/dev/jbod/$1"
  "$3" "$WORK/part"
}

is_thawed() {
  refused 1 'Invalid argument' "${@:2}" fsfreeze --unfreeze "$1"
}

start_pool a
quietly volume create db --size 64M
attach_volume db
device=$(readlink -f /dev/jbod/db)
partition "$device"
loop=$(losetup --find --show --offset 44M --sizelimit 16M "$device")
for name in "${device}p1" "${device}p2" "$loop"; do
  quietly mkfs.ext4 "$name"
done
mkdosfs "${device}p3"

echo "Partitions, a loop device, bind mounts, a covered mount and another namespace"
odd="$WORK/a b\\040"
mkdir "$odd" "$WORK"/{bound,hidden,fat}
mount -t ext4 "${device}p1" /mnt
mount --bind /mnt "$WORK/bound"
mount -t tmpfs tmpfs /mnt
mount -t ext4 "$loop" "$odd"
mount -t vfat "${device}p3" "$WORK/fat"
start hidden unshare -m sh -c "mount -t ext4 ${device}p2 $WORK/hidden && echo mounted && exec sleep 999"
wait_until is_up hidden grep -q mounted "$WORK/hidden.log"
cp -r /payload/small "$WORK/fat/kept"
quietly volume snapshot db@all
is_thawed "$WORK/bound"
is_thawed "$odd"
is_thawed "/proc/${PIDS[hidden]}/root$WORK/hidden"
for mebibyte in 1 17 44; do
  check_part db@all "$mebibyte" check_frozen_ext4
done
quietly volume snapshot db@none --no-freeze
for mebibyte in 1 17 44; do
  check_part db@none "$mebibyte" needs_recovery
done

echo "A filesystem that cannot be frozen is synced"
umount "$WORK/fat"
attach_volume db@all
dd if=/dev/jbod/db@all "of=$WORK/part" bs=1M skip=33 count=8 2>/dev/null
jbodctl detach /dev/jbod/db@all
mount -t vfat -o loop,ro "$WORK/part" /mnt
verify small kept
umount /mnt

echo "One that is out of reach is no reason to pretend"
crash hidden
umount "$WORK/bound"
refused 1 '/mnt: another mount covers it.*--no-freeze' volume snapshot db@covered
is_thawed "$odd"
umount /mnt
umount /mnt
umount "$odd"
losetup --detach "$loop"
quietly volume snapshot db@unmounted
jbodctl detach /dev/jbod/db

echo "With nbd-client, only the device of that nbdkit is frozen"
for name in own other; do
  quietly volume create "$name" --size 16M
  LD_PRELOAD=/jbod/stop_at_freeze.so start_export "$name" "volume=$name" timeout=60
done
attach own /dev/nbd4 -connections 2
attach other /dev/nbd5
quietly mkfs.ext4 /dev/nbd4
quietly mkfs.ext4 /dev/nbd5
mount -t ext4 /dev/nbd5 /mnt
echo 0 >/tmp/stop-before
quietly volume snapshot own@unmounted
rm /tmp/stop-before # It is still there, so nothing was frozen.
umount /mnt
mount -t ext4 /dev/nbd4 /mnt
cp -r /payload/small /mnt/kept
quietly volume snapshot own@mounted
is_thawed /mnt
umount /mnt
with_attached own@mounted check_frozen_ext4
detach /dev/nbd4
detach /dev/nbd5

echo "XFS"
quietly volume create big --size 320M
attach_volume big
quietly mkfs.xfs /dev/jbod/big
mount -t xfs /dev/jbod/big /mnt
start_load
cp -r /payload/small /mnt/kept
quietly volume snapshot big@night
await_load
stop_load XFS
umount /mnt
jbodctl detach /dev/jbod/big
attach_volume big@night
mount -t xfs -o ro,norecovery /dev/jbod/big@night /mnt
verify small kept
umount /mnt
jbodctl detach /dev/jbod/big@night
nothing_is_attached
check_kernel_log
