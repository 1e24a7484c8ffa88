# shellcheck shell=bash
# Journalled ext4 and XFS on 1 GiB give space back on fstrim, and outlive the server and nbdkit.

allocated_kib() {
  du -sk "$WORK/$1" | cut -f 1
}

# exercise FILESYSTEM CACHE_MODE
exercise() {
  local type=$1 mode=$2 before after
  start_server jbod --dir "$WORK/$type" --disks 4 --disk-size 256M
  start_export export "$(address_of jbod)" "cache-mode=$mode"
  attach export /dev/nbd0 -connections 4
  (($(blockdev --getsize64 /dev/nbd0) == 1 << 30))
  quietly "mkfs.$type" /dev/nbd0
  [[ $type != ext4 ]] || dumpe2fs -h /dev/nbd0 2>&1 | grep has_journal >/dev/null
  mount -t "$type" /dev/nbd0 /mnt
  store large first
  store large doomed
  store large second
  rm -r /mnt/doomed
  # XFS frees the blocks of deleted files in the background, but at the latest when unmounted.
  umount /mnt
  mount -t "$type" /dev/nbd0 /mnt
  before=$(allocated_kib "$type")
  fstrim /mnt
  umount /mnt
  after=$(allocated_kib "$type")
  ((before - after > 3000)) || die "fstrim on $type took the disks from $before to $after KiB"
  detach /dev/nbd0

  stop export
  stop jbod
  start_server jbod --dir "$WORK/$type"
  start_export export "$(address_of jbod)"
  attach export /dev/nbd0
  "check_$type" /dev/nbd0
  mount -t "$type" /dev/nbd0 /mnt
  verify large first second
  umount /mnt
  detach /dev/nbd0
  stop export
  stop jbod
}

exercise ext4 writeback
exercise xfs writethrough
check_kernel_log
