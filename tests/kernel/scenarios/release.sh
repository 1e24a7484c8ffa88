# shellcheck shell=bash
# volume release detaches a device, and one that is in use only by force. No nbdkit comes back.

release() {
  jbodctl --timeout 60 volume release db "$@"
}

attach_db() {
  quietly jbodctl attach volume=db cache-mode=writeback timeout=60
}

# write_block TEXT: acknowledged, and not flushed.
write_block() {
  echo "$1" | quietly dd of=/dev/jbod/db bs=4k seek=6000 conv=sync oflag=direct
}

has_block() {
  dd if=/dev/jbod/db bs=4k skip=6000 count=1 iflag=direct 2>/dev/null | grep -q "$1"
}

is_standing_by() {
  [[ $(jbodctl list) == *standby* ]]
}

start_server a --pool "$WORK/a" --lease 60
export JBOD_POOL
JBOD_POOL=$(address_of a)
quietly jbodctl volume create db --size 24M
attach_db
quietly mkfs.ext4 /dev/jbod/db 16M

echo "A device that is mounted or open stays, and goes on working"
mount -t ext4 /dev/jbod/db /mnt
refused 1 'mounted.*/mnt.*--force' release
store small files
umount /mnt
exec 9</dev/jbod/db
refused 1 'in use|open' release 9<&-
losetup /dev/loop0 /dev/jbod/db
exec 9<&-
refused 1 'in use' release
losetup -d /dev/loop0
is_listed restarts 0

echo "One that is free is flushed and detached"
write_block first
[[ $(release) == *'has let go'* ]]
wait_until nothing_is_attached
attach_db
has_block first

echo "By force, so is a mounted one"
mount -t ext4 /dev/jbod/db /mnt
write_block second
[[ $(release --force) == *'has let go'* ]]
wait_until test ! -e /run/jbod/attach@db
refused 1 '' dd if=/dev/zero of=/mnt/late count=1 conv=fsync
umount /mnt
wait_until nothing_is_attached
attach_db
has_block second
mount -t ext4 /dev/jbod/db /mnt
verify small files
umount /mnt

echo "A standby gets what is released, and not what is restarted"
start standby jbodctl attach --name next volume=db wait=forever timeout=60
wait_until is_standing_by
quietly jbodctl restart /dev/jbod/db
[[ $(release) == *'has let go'* ]]
wait_until has_ended "${PIDS[standby]}"
stop standby
wait_until test ! -e /run/jbod/attach@db

echo "Without a supervisor it takes force"
kill -KILL "$(listed supervisor_pid)"
wait_until is_listed state unsupervised
refused 1 'no supervisor.*--force' release
quietly release --force
refused 1 '' dd if=/dev/zero of=/dev/jbod/next count=1 oflag=direct conv=fsync
jbodctl detach --force /dev/jbod/next 2>/dev/null
nothing_is_attached
