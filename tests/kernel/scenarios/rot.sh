# shellcheck shell=bash
# Both copies of a mounted mirror rot, in different places, and no file sees it.

# rot SERVER PHASE: spoils half of every other 256 KiB in the filesystem's first half.
rot() {
  local kib
  for ((kib = 1024 + $2 * 256; kib < 12 << 10; kib += 512)); do
    dd if=/dev/urandom "of=$WORK/$1/disk00.raw" bs=128k seek=$((kib / 128)) count=1 conv=notrunc
  done 2>/dev/null
}

start_server a --dir "$WORK/a" --disks 1 --disk-size 24M
start_server b --dir "$WORK/b" --disks 1 --disk-size 24M
quietly jbodctl create --level=mirror "$(address_of a)" "$(address_of b)"
device=$(jbodctl attach "$(address_of a)" "$(address_of b)" cache-size=0 timeout=60)
quietly mkfs.ext4 -b 4096 "$device"
mount -t ext4 "$device" /mnt
store large files

rot a 0
rot b 1
echo 3 >/proc/sys/vm/drop_caches
verify large files
healed=$(jbodctl --device "$device" metrics | sed -n 's/^jbod_blocks_healed_total //p')
((healed > 0))
echo "Reading the files healed $healed blocks"

# After a scrub either copy alone is whole.
quietly jbodctl --device "$device" scrub --repair
quietly jbodctl --device "$device" status
crash a
echo 3 >/proc/sys/vm/drop_caches
verify large files
umount /mnt
check_ext4 "$device"
check_kernel_log
