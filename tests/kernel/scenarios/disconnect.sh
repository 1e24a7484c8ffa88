# shellcheck shell=bash
# A device that was disconnected while in use stays so. Before 6.1.129 and 6.12.13 the kernel would
# accept a new socket for it.

expect_the_end() {
  wait_until has_ended "$supervisor"
  refused 1 'Input/output error' dd "if=$device" of=/dev/null count=1 iflag=direct
  exec 7<&-
  wait_until nothing_is_attached
}

supervisor_holds_device() {
  [[ $(ls -l "/proc/$supervisor/fd") == *"$device"* ]]
}

# attach_device PARAMETER...
attach_device() {
  device=$(jbodctl attach "$@" timeout=60)
  supervisor=$(listed supervisor_pid)
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 1M

echo "By the supervisor, which fails it"
attach_device size=1M
exec 7<"$device"
kill_nbdkit
wait_until is_listed state failed
wait_until supervisor_holds_device
exec 7<&-
jbodctl detach "$device"
nothing_is_attached

echo "By another program"
attach_device "$(address_of jbod)"
exec 7<"$device"
quietly nbd-client -d "$device"
expect_the_end

echo "By another program, while there is no nbdkit"
attach_device "$(address_of jbod)"
exec 7<"$device"
stop jbod
kill_nbdkit
wait_until is_listed state restarting
quietly nbd-client -d "$device"
start_server jbod --dir "$WORK/disks" 7<&-
expect_the_end
