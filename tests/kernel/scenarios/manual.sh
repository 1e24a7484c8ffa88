# shellcheck shell=bash
# The commands of docs/operating.md that need a kernel device, on a mounted filesystem under load.
# tests/operations/test_manual.py checks that each is here to the letter, and runs the others.

free_kib() {
  df -Pk /mnt | awk 'NR == 2 { print $4 }'
}

start_server jbod1 --dir "$WORK/disks" --disks 1 --disk-size 24M
quietly jbodctl attach --device /dev/nbd0 "$(address_of jbod1)" "snapshot-dir=$WORK/snapshots" \
  timeout=60 reconnect=120
quietly mkfs.ext4 -b 4096 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
store small before
start_load

ctl() { jbodctl --device /dev/nbd0 "$@"; }

stop jbod1
start_server jbod1 --dir "$WORK/disks" --disks 2 --grow
ctl wait
before=$(free_kib)
ctl grow
resize2fs /dev/nbd0
(($(free_kib) > before + 15000))
await_load

fsfreeze --freeze /mnt; ctl snapshot night; fsfreeze --unfreeze /mnt
rm -r /mnt/before
await_load

# A backup whose target fills must not end the nbdkit under the mount, which has the snapshot.
night="nbd+unix:///@night?socket=$(listed socket)"
mkdir "$WORK/small"
mount -t tmpfs -o size=256k tmpfs "$WORK/small"
for _ in 1 2 3; do
  refused 1 'No space' nbdcopy "$night" "$WORK/small/night.img"
done
umount "$WORK/small"
nbdcopy "$night" "$WORK/night.img"
ctl snapshot --delete night
is_listed restarts 0

stop_load "grown and backed up"
echo 3 >/proc/sys/vm/drop_caches
verify_load
umount /mnt
check_ext4 /dev/nbd0

# The frozen filesystem left no journal to replay.
dumpe2fs -h "$WORK/night.img" >"$WORK/superblock" 2>&1
if grep needs_recovery "$WORK/superblock"; then
  die "the backup needs recovery"
fi
check_ext4 "$WORK/night.img"
mount -t ext4 -o loop,ro "$WORK/night.img" /mnt
verify small before
umount /mnt
check_kernel_log
