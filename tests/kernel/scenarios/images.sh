# shellcheck shell=bash
# A volume is imported from a block device, and exported to one.

# make_disk NAME MEBIBYTES: prints a loop device that is full of noise.
make_disk() {
  head -c "$(($2 << 20))" /dev/urandom >"$WORK/$1"
  losetup --find --show "$WORK/$1"
}

sum_of() {
  head -c $((24 << 20)) "$1" | md5sum
}

# equals DEVICE DEVICE: in their first 24 MiB.
equals() {
  echo 3 >/proc/sys/vm/drop_caches
  [[ $(sum_of "$1") == "$(sum_of "$2")" ]]
}

start_pool a b
source=$(make_disk source 24)
target=$(make_disk target 28)
small=$(make_disk small 8)
quietly mkfs.ext4 "$source"
mount -t ext4 "$source" /mnt
store large first
umount /mnt

echo "Import"
quietly volume import "$source" db
attach_volume db
(($(blockdev --getsize64 /dev/jbod/db) == 24 << 20))
equals "$source" /dev/jbod/db
mount -t ext4 /dev/jbod/db /mnt
verify large first
quietly volume snapshot db@mon

echo "A device is not overwritten unasked, nor if it is too small or mounted"
before=$(sum_of "$target")
refused 1 --force volume export db@mon "$target"
[[ $(sum_of "$target") == "$before" ]]
before=$(sum_of "$small")
refused 1 "$small" volume export db@mon "$small" --force
[[ $(sum_of "$small") == "$before" ]]
mkdir /mnt/second
mount -t ext4 "$source" /mnt/second
refused 1 "$source" volume export db@mon "$source" --force
umount /mnt/second
check_ext4 "$source"

echo "Export: holes become zeros, and the rest of the device stays"
before=$(tail -c $((4 << 20)) "$target" | md5sum)
quietly volume export db@mon "$target" --force --verify
with_attached db@mon equals "$target"
[[ $(tail -c $((4 << 20)) "$target" | md5sum) == "$before" ]]

echo "The changes bring it up to date, trims included"
rm -r /mnt/first
store small later
fstrim /mnt
quietly volume snapshot db@tue
quietly volume export db@tue "$target" --since mon
with_attached db@tue equals "$target"

echo "A mounted volume is exported from a frozen moment"
cp -r /payload/small /mnt/unsynced
quietly volume export db "$target" --force
umount /mnt
jbodctl detach /dev/jbod/db
check_frozen_ext4 "$target"
mount -t ext4 "$target" /mnt
verify small later unsynced
umount /mnt
losetup --detach "$source" "$target" "$small"
nothing_is_attached
check_kernel_log
