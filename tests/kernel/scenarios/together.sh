# shellcheck shell=bash
# nbdkit and one of a mirror's servers die at the same moment. The mount goes on with the other.

for name in a b; do
  start_server "$name" --dir "$WORK/$name" --disks 1 --disk-size 32M
done
quietly jbodctl create --level=mirror "$(address_of a)" "$(address_of b)"
device=$(jbodctl attach "$(address_of a)" "$(address_of b)" timeout=60)
quietly mkfs.ext4 "$device"
mount -t ext4 "$device" /mnt
start_load

for name in a b; do
  # Stopped, nbdkit cannot notice the server's death before its own.
  nbdkit=$(listed nbdkit_pid)
  kill -STOP "$nbdkit"
  crash "$name"
  kill -KILL "$nbdkit"
  wait_until has_ended "$nbdkit"
  await_load
  is_listed state degraded
  start_server "$name" --dir "$WORK/$name"
  wait_until is_listed state clean
done
is_listed restarts 2
stop_load "two deaths with a member"

# The member that came back last has everything.
crash a
echo 3 >/proc/sys/vm/drop_caches
verify_load
umount /mnt
check_ext4 "$device"
check_kernel_log
