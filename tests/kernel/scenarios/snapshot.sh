# shellcheck shell=bash
# A mounted ext4 under load is snapshotted, cloned and rolled back. snapshots.sh does more.

start_pool a
quietly volume create db --size 24M
attach_volume db
quietly mkfs.ext4 /dev/jbod/db
mount -t ext4 /dev/jbod/db /mnt
start_load
cp -r /payload/small /mnt/kept # With no sync, so that only the freeze puts it in the snapshot.
quietly volume snapshot db@night
rm -r /mnt/kept
stop_load snapshotted
umount /mnt
jbodctl detach /dev/jbod/db

quietly volume clone db@night trial
with_attached trial check_frozen_ext4

attach_volume db@night
(($(blockdev --getro /dev/jbod/db@night) == 1))
mount -t ext4 -o ro /dev/jbod/db@night /mnt
verify small kept
umount /mnt
jbodctl detach /dev/jbod/db@night

quietly volume rollback db@night
attach_volume db
mount -t ext4 /dev/jbod/db /mnt
verify small kept
umount /mnt
jbodctl detach /dev/jbod/db
nothing_is_attached
check_kernel_log
