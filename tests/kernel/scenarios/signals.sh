# shellcheck shell=bash
# After a signal to end, nbdkit would answer requests with errors. Under the supervisor each such
# signal is a restart instead, which the filesystem does not notice.

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 32M
device=$(jbodctl attach "$(address_of jbod)" cache-mode=writeback timeout=60)
quietly mkfs.ext4 "$device"
mount -t ext4 "$device" /mnt
start_load
restarts=0
for signal in INT ${JBOD_LONG:+TERM QUIT HUP}; do
  nbdkit=$(listed nbdkit_pid)
  # Requests wait in the socket when the signal arrives.
  kill -STOP "$nbdkit"
  wait_until grep -q '[1-9]' "/sys/block/${device##*/}/inflight"
  kill -s "$signal" "$nbdkit"
  kill -CONT "$nbdkit"
  wait_until is_up load is_listed restarts $((++restarts))
  await_load
done
if [[ ${JBOD_LONG-} ]]; then
  # The supervisor cannot unblock a signal in an nbdkit that is being debugged.
  nbdkit=$(listed nbdkit_pid)
  start debugger strace -e trace=none -p "$nbdkit"
  wait_until is_up debugger grep -q attached "$WORK/debugger.log"
  kill -INT "$nbdkit"
  wait_until is_up load is_listed restarts $((++restarts))
  await_load
  stop_if_started debugger
fi
stop_load "$restarts signals"

# With no request in flight, an nbdkit that took the signal would fail the next one.
kill -INT "$(listed nbdkit_pid)"
quietly dd "if=$device" of=/dev/null count=1 iflag=direct
wait_until is_listed restarts $((++restarts))
umount /mnt

# To the supervisor, SIGQUIT means what SIGTERM does.
kill -QUIT "$(listed supervisor_pid)"
wait_until nothing_is_attached

device=$(jbodctl attach --read-only "$(address_of jbod)" timeout=60)
check_ext4 "$device"
mount -t ext4 -o ro "$device" /mnt
verify_load
umount /mnt
check_kernel_log
