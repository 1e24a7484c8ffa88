# shellcheck shell=bash
# ext4 on a mirror is being written while one server dies and returns, and then the other dies.

# Keeps requests in flight. It reuses four folders, so that it cannot fill the device.
write_until_told() {
  local round
  for ((round = 0; round < 100000; round++)); do
    rm -rf "/mnt/busy$((round % 4))"
    store small "busy$((round % 4))"
    : >"$WORK/round-done"
    [[ ! -e $WORK/enough ]] || ((round < 3)) || return 0
  done
  return 1
}

await_writer() {
  rm -f "$WORK/round-done"
  wait_until is_up writer test -e "$WORK/round-done"
}

state_is() {
  local status
  status=$("$BUILD/jbodctl" --control "$WORK/control" status --json || true)
  [[ $status =~ \"state\":\ *\"([a-z]+) && ${BASH_REMATCH[1]} == "$1" ]]
}

start_server a --dir "$WORK/a" --disks 2 --disk-size 64M
start_server b --dir "$WORK/b" --disks 2 --disk-size 64M
quietly "$BUILD/jbodctl" create --level=mirror "$(address_of a)" "$(address_of b)"
# A slow host must not pass for a silent server.
parameters=("server=$(address_of a)" "server=$(address_of b)" "control=$WORK/control" timeout=60)
start_export export "${parameters[@]}"
attach export /dev/nbd0
quietly mkfs.ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
store large both
write_until_told >"$WORK/writer.log" 2>&1 &
PIDS["writer"]=$!

await_writer
crash a
store large without-a
wait_until state_is degraded

await_writer
start_server a --dir "$WORK/a"
store large resyncing
wait_until state_is clean

await_writer
crash b
store large without-b
wait_until state_is degraded

: >"$WORK/enough"
wait "${PIDS[writer]}"
unset 'PIDS[writer]'
umount /mnt
detach /dev/nbd0

# With every cache gone, all must come from the server that missed writes.
stop export
start_export export "${parameters[@]}"
attach export /dev/nbd0
check_ext4 /dev/nbd0
mount -t ext4 /dev/nbd0 /mnt
verify large both without-a resyncing without-b
verify small busy{0..3}
umount /mnt
check_kernel_log
