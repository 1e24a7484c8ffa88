# shellcheck shell=bash
# Linux md RAID 5 over three exports loses a JBOD, keeps its files and takes it back.

export MDADM_NO_UDEV=1

for n in 0 1 2; do
  start_server "jbod$n" --dir "$WORK/disks$n" --disks 1 --disk-size 32M
  # md learns of a loss only from an error, and no cache may stand in for the lost JBOD.
  start_export "export$n" "$(address_of "jbod$n")" reconnect=1 cache-size=0 timeout=60
  attach "export$n" "/dev/nbd$n"
done
# Blank JBODs are all zeros, so their parity is already right.
quietly mdadm --create /dev/md0 --run --level=5 --chunk=64 --assume-clean --raid-devices=3 \
  --bitmap=internal /dev/nbd{0,1,2}
quietly mkfs.ext4 /dev/md0
mount -t ext4 /dev/md0 /mnt
store large before
(($(</sys/block/md0/md/degraded) == 0))

crash jbod1
store large after
(($(</sys/block/md0/md/degraded) == 1))
umount /mnt

# Assembling afresh empties md's stripe cache.
quietly mdadm --stop /dev/md0
quietly mdadm --assemble --run /dev/md0 /dev/nbd{0,2}
check_ext4 /dev/md0
mount -t ext4 /dev/md0 /mnt
verify large before after
umount /mnt

start_server jbod1 --dir "$WORK/disks1"
wait_until grep -q 'is connected again' "$WORK/export1.log"
quietly mdadm /dev/md0 --re-add /dev/nbd1
wait_until grep -qx 0 /sys/block/md0/md/degraded
