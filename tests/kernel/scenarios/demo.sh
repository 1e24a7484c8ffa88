# shellcheck shell=bash
# scripts/demo uses the kernel's driver, leaves a busy device alone, and tidies up.

start_export other size=16M
attach other /dev/nbd0
quietly mkfs.ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
store small files

mkdir "$WORK/tmp"
TMPDIR=$WORK/tmp JBOD_BUILD=$BUILD /jbod/scripts/demo >"$WORK/demo.log" 2>&1
grep -q 'as /dev/nbd1$' "$WORK/demo.log"
grep -q 'The file is intact' "$WORK/demo.log"
wait_until test ! -e /sys/block/nbd1/pid
rmdir "$WORK/tmp"
[[ $(pidof nbdkit jbod_server) == "${PIDS[other]}" ]]

umount /mnt
check_ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
verify small files
umount /mnt
check_kernel_log
