# shellcheck shell=bash
# ext4 on a classic 1 MiB JBOD outlives nbdkit.

start_server jbod --no-extension
start_export export "$(address_of jbod)"
attach export /dev/nbd0
(($(blockdev --getsize64 /dev/nbd0) == 1 << 20))
quietly mkfs.ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
store small files
umount /mnt
detach /dev/nbd0

stop export
start_export export "$(address_of jbod)"
attach export /dev/nbd0
check_ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
verify small files
umount /mnt
check_kernel_log
