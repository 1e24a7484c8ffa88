# shellcheck shell=bash
# The whole first pool is lost. The second site's volume is mounted and written, and when the first
# pool returns, it is sent only the changes.

# copy_counting ARGUMENT...: sets `sent` to all that crossed the network, in both directions.
copy_counting() {
  local counter=/sys/class/net/lo/statistics/tx_bytes before
  before=$(<$counter)
  quietly volume copy "$@"
  sent=$(($(<$counter) - before))
}

mount_volume() {
  attach_volume "$1"
  mount -t ext4 "${@:2}" "/dev/jbod/$1" /mnt
}

unmount_volume() {
  umount /mnt
  check_ext4 "/dev/jbod/$1"
  jbodctl detach "/dev/jbod/$1"
}

export LEASE=20
start_pool x y
second=$JBOD_POOL
start_pool a b c
first=$JBOD_POOL
quietly volume create db --size 64M
attach_volume db
quietly mkfs.ext4 -b 4096 /dev/jbod/db
mount -t ext4 /dev/jbod/db /mnt
for name in 1 2 3 4 5 6; do
  store large "old$name"
done
quietly volume snapshot db@mon
copy_counting db@mon --to "$second"
whole=$sent
store small tue
quietly volume snapshot db@tue
quietly volume copy db@tue --to "$second"
store small stranded
check_kernel_log

echo "The first site is lost"
for name in a b c; do
  crash "$name"
done
jbodctl detach --force /dev/jbod/db 2>/dev/null
umount /mnt
dmesg -c >/dev/null

JBOD_POOL=$second
mount_volume db
verify large old{1..6}
verify small tue
[[ ! -e /mnt/stranded ]]
store small meanwhile
rm -r /mnt/old1
unmount_volume db
quietly volume snapshot db@back

echo "It returns, with writes that the second site never got"
start_pool a b c
JBOD_POOL=$second
refused 1 --force volume copy db@back --to "$first"
copy_counting db@back --to "$first" --force
echo "The first copy moved $whole bytes, and the failback $sent"
((whole > 20 << 20 && sent < whole / 10))

crash x
crash y
JBOD_POOL=$first
mount_volume db
verify large old{2..6}
verify small tue meanwhile
[[ ! -e /mnt/old1 && ! -e /mnt/stranded ]]
store small home
unmount_volume db

echo "Those writes are kept in a snapshot"
kept=$(volume list --json | sed -n 's/.*"name": *"\([^"]*\)".*/\1/p' | grep -vxE 'db|mon|tue|back')
quietly volume clone "db@$kept" rescued
mount_volume rescued
verify small stranded
unmount_volume rescued
nothing_is_attached
check_kernel_log
