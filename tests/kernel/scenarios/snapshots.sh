# shellcheck shell=bash
# Snapshots of a mounted volume with two copies, and what an attached snapshot outlives.

# The longest name, which is too long for the folder of an attachment.
VOLUME=$(printf 'v%.0s' {1..64})
LONGEST=$VOLUME@$(printf 's%.0s' {1..64})

read_afresh() {
  echo 3 >/proc/sys/vm/drop_caches
  verify "$@"
}

# An nbdkit that does not begin to serve while WORK/hold exists.
mkdir "$WORK/bin"
cat >"$WORK/bin/nbdkit" <<END
#!/bin/sh
while [ "\$1" != --dump-plugin ] && [ -e $WORK/hold ]; do sleep 0.1; done
exec /bin/nbdkit "\$@"
END
chmod +x "$WORK/bin/nbdkit"
PATH=$WORK/bin:$PATH

LEASE=20
start_pool a b c
quietly volume create db --size 64M --on "$(address_of a),$(address_of b)"
attach_volume db cache-mode=writeback
quietly mkfs.ext4 /dev/jbod/db
mount -t ext4 /dev/jbod/db /mnt
start_load

echo "Each snapshot under load is a clean filesystem, with what was written before it"
for day in mon tue wed; do
  cp -r /payload/large "/mnt/$day"
  quietly volume snapshot "db@$day"
  await_load
done
rm -r /mnt/mon /mnt/tue /mnt/wed
quietly volume delete db@tue
mkdir /mnt/second
quietly volume clone db@wed trial
attach_volume trial
check_frozen_ext4 /dev/jbod/trial
mount -t ext4 /dev/jbod/trial /mnt/second
verify large second/mon second/tue second/wed
rm -r /mnt/second/mon
umount /mnt/second
check_ext4 /dev/jbod/trial
jbodctl detach /dev/jbod/trial
refused 1 . volume rollback db@mon
stop_load snapshotted
verify_load
umount /mnt
jbodctl detach /dev/jbod/db

echo "A rollback restores deleted files"
quietly volume rollback db@mon
attach_volume db
mount -t ext4 /dev/jbod/db /mnt
verify large mon
[[ ! -e /mnt/wed ]]
umount /mnt
jbodctl detach /dev/jbod/db

echo "An attached snapshot is read-only, and cannot be deleted"
attach_volume db@wed cache-size=1M
is_listed volume db@wed
is_listed state clean
check_frozen_ext4 /dev/jbod/db@wed
refused 1 . dd if=/dev/zero of=/dev/jbod/db@wed count=1 conv=fsync
refused 1 'snapshot' jbodctl --device /dev/jbod/db@wed grow
mount -t ext4 -o ro /dev/jbod/db@wed /mnt
refused 1 . volume delete db@wed

echo "It outlives its nbdkit, a new name, and its servers"
kill_nbdkit
read_afresh large mon tue wed
quietly volume rename db "$VOLUME"
quietly jbodctl restart /dev/jbod/db@wed
read_afresh large wed
is_listed restarts 2
crash a
read_afresh large wed
crash b
wait_until is_listed state waiting
echo 3 >/proc/sys/vm/drop_caches
start reader sh -c 'cd /mnt/wed && md5sum -c /payload/large.md5'
refused 1 'keeps trying' jbodctl restart /dev/jbod/db@wed
start_server a --pool "$WORK/a" --lease "$LEASE"
wait_until has_ended "${PIDS[reader]}"
stop reader
start_server b --pool "$WORK/b" --lease "$LEASE"
check_kernel_log

echo "It fails rather than serve another snapshot of the same name"
quietly volume rename "$VOLUME" db
touch "$WORK/hold"
kill_nbdkit
wait_until volume delete db@wed
quietly volume snapshot db@wed
rm "$WORK/hold"
wait_until is_listed state failed
[[ $(listed reason) == *'no longer exists'* ]]
umount /mnt
jbodctl detach /dev/jbod/db@wed

echo "The longest name has its link"
quietly volume rename db "$VOLUME"
quietly volume snapshot "$LONGEST"
attach_volume "$LONGEST"
check_ext4 "/dev/jbod/$LONGEST"

echo "A snapshot has nothing to flush, so it is detached without its servers"
crash a
crash b
wait_until is_listed state waiting
jbodctl detach "/dev/jbod/$LONGEST"
nothing_is_attached
