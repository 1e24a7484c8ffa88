# shellcheck shell=bash
# Newer kernels wait for the requests in flight before they resize a device, and take no new socket
# meanwhile. So nbdkit is killed at that moment, and nothing may hang.

# begin_growth DISKS: returns when the supervisor is about to tell the kernel.
begin_growth() {
  stop jbod
  wait_until is_listed state waiting
  start_server jbod --dir "$WORK/disks" --disks "$1" --disk-size 16M --grow
  wait_until is_listed state clean
  start grow jbodctl --device "$device" grow
  wait_until is_up grow grep -q 'State:.*stopped' "/proc/$supervisor/status"
}

# Leaves a read in flight.
stall_nbdkit() {
  kill -STOP "$nbdkit"
  start reader dd "if=$device" of=/dev/null count=1 iflag=direct
  wait_until grep -q '[1-9]' "/sys/block/${device##*/}/inflight"
}

# await NAME: returns its exit status.
await() {
  wait_until has_ended "${PIDS[$1]}"
  stop "$1"
}

resends_promptly() {
  (($(<"/sys/block/${device##*/}/queue/io_timeout") == 2000))
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 16M
device=$(LD_PRELOAD=/jbod/stop_at_resize.so jbodctl attach "$(address_of jbod)" timeout=60)
supervisor=$(listed supervisor_pid)
nbdkit=$(listed nbdkit_pid)
quietly mkfs.ext4 "$device"
mount -t ext4 "$device" /mnt
store small before
umount /mnt

echo "A slow request only delays a resize"
begin_growth 2
stall_nbdkit
kill -CONT "$supervisor"
sleep 5
kill -CONT "$nbdkit"
await reader
await grow
(($(blockdev --getsize64 "$device") == 32 << 20))
is_listed restarts 0
wait_until resends_promptly

echo "Afterwards a request may again take longer than its timer"
stall_nbdkit
sleep 5
kill -CONT "$nbdkit"
await reader
is_listed restarts 0
check_kernel_log

echo "nbdkit dies during a resize"
begin_growth 3
stall_nbdkit
kill -KILL "$nbdkit"
kill -CONT "$supervisor"
if await reader; then
  echo "This kernel did not wait, and the device has resumed"
  await grow
  is_listed size $((48 << 20))
  check_kernel_log
else
  echo "This kernel waited, and the device has failed"
  ! await grow || die "grow reported success"
  [[ $(jbodctl list) =~ failed.*resiz ]]
fi
jbodctl detach "$device"
nothing_is_attached

device=$(jbodctl attach "$(address_of jbod)" timeout=60)
mount -t ext4 "$device" /mnt
verify small before
umount /mnt
