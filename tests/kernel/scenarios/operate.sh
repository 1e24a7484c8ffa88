# shellcheck shell=bash
# A mounted filesystem under load is mirrored, grown and backed up, and the backup passes fsck.

ctl() {
  quietly jbodctl --device "$device" "$@"
}

# enlarge SERVER DISK_SIZE
enlarge() {
  stop "$1"
  await_load
  start_server "$1" --dir "$WORK/$1" --disks 2 --disk-size "$2" --grow
  wait_until is_listed state clean
}

free_kib() {
  df -Pk /mnt | awk 'NR == 2 { print $4 }'
}

start_server a --dir "$WORK/a" --disks 1 --disk-size 24M
start_server b --dir "$WORK/b" --disks 1 --disk-size 25M
device=$(jbodctl attach "$(address_of a)" "snapshot-dir=$WORK/snapshots" timeout=60)
quietly mkfs.ext4 -b 4096 "$device"
mount -t ext4 "$device" /mnt
store large before
start_load

ctl add "$(address_of b)"
ctl wait
ctl snapshot small

enlarge a 24M
enlarge b 25M
# The device catches up with an export that has grown without it.
quietly jbodctl --control "$(listed control)" grow --size=40M
ctl grow --size=40M
is_listed size $((40 << 20))
ctl grow
refused 1 'no new space' jbodctl --device "$device" grow
(($(blockdev --getsize64 "$device") == 48 << 20))
is_listed size $((48 << 20))
before=$(free_kib)
quietly resize2fs "$device"
(($(free_kib) > before + 20000))
store large grown
# The same nbdkit has served all along, so the first snapshot lives.
is_listed restarts 0
ctl snapshot --delete small

rm -r "$WORK/snapshots"
ln -s /mnt "$WORK/snapshots"
refused 1 'would deadlock' jbodctl --device "$device" snapshot night
rm "$WORK/snapshots"

fsfreeze --freeze /mnt
ctl snapshot night
fsfreeze --unfreeze /mnt
rm -r /mnt/before
await_load
nbdcopy "nbd+unix:///@night?socket=$(listed socket)" "$WORK/backup.img"
ctl snapshot --delete night

# The next nbdkit finds the mirror and the size, though its parameters name one raw JBOD.
kill_nbdkit
await_load
wait_until is_listed state clean
crash a
await_load
stop_load "mirrored, grown and backed up"
echo 3 >/proc/sys/vm/drop_caches
verify_load
verify large grown
umount /mnt
check_ext4 "$device"

check_ext4 "$WORK/backup.img"
mount -t ext4 -o loop,ro "$WORK/backup.img" /mnt
verify large before grown
umount /mnt
check_kernel_log
