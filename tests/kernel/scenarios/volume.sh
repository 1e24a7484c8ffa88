# shellcheck shell=bash
# A mounted volume grows, and outlives its nbdkit. volumes.sh does more, under load.

start_server a --pool "$WORK/a" --lease 60
start_server b --pool "$WORK/b" --lease 60
export JBOD_POOL
JBOD_POOL=$(address_of a),$(address_of b)
quietly jbodctl --timeout 60 volume create db.1 --size 16M
quietly jbodctl attach volume=db.1 timeout=60
is_listed volume db.1
quietly mkfs.ext4 /dev/jbod/db.1
mount -t ext4 /dev/jbod/db.1 /mnt
store small before

quietly jbodctl --timeout 60 volume grow db.1 --size 24M
(($(blockdev --getsize64 /dev/jbod/db.1) == 24 << 20))
kill_nbdkit
store small after
is_listed restarts 1

umount /mnt
mount -t ext4 /dev/jbod/db.1 /mnt
verify small before after
umount /mnt
jbodctl detach /dev/jbod/db.1
nothing_is_attached
said=$(jbodctl --timeout 60 volume set db.1 --copies 1 2>&1)
[[ $said == *'volume db.1 has 1 copy' && $said != *waiting* ]]
check_kernel_log
