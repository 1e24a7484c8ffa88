# shellcheck shell=bash
# jbodctl's commands on devices: what they do, what they refuse, and that they leave nothing.

fails_to_attach() {
  refused "$1" "$2" jbodctl attach "${@:3}"
  nothing_is_attached
}

write_sample() {
  head -c 64k /dev/urandom >"$WORK/sample"
  quietly dd "if=$WORK/sample" "of=$device" bs=64k oflag=direct
}

has_sample() {
  dd "if=$device" bs=64k count=1 iflag=direct 2>/dev/null | cmp - "$WORK/sample"
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 16M
server=$(address_of jbod)
cd "$WORK" || exit

echo "Failures name their cause"
rmmod nbd
mv /lib/modules /lib/hidden
fails_to_attach 1 'cannot load the nbd module' "$server"
mv /lib/hidden /lib/modules
refused 1 'needs root' su nobody -c "$BUILD/jbodctl attach $server"
fails_to_attach 1 'cannot connect.*127.0.0.1:3333|127.0.0.1:3333.*cannot connect'
fails_to_attach 1 "unknown parameter 'sever'" sever=1
fails_to_attach 1 'cannot open plugin' --plugin ./absent.so "$server"
fails_to_attach 1 'smaller than one sector' size=256
fails_to_attach 2 'not an NBD device' --device /dev/null "$server"
fails_to_attach 2 'a name has' --name ../etc "$server"
fails_to_attach 2 'sets handover= itself' "$server" handover=file
refused 1 'cannot run nbdkit' env PATH=/absent "$BUILD/jbodctl" attach "$server"
refused 1 'cannot write the output' sh -c "jbodctl attach $server >/dev/full"
nothing_is_attached

echo "A device in service"
cp "$BUILD/jbod-plugin.so" plugin.so
device=$(jbodctl attach --device /dev/nbd3 --name data --plugin plugin.so "$server" \
  cache-mode=writeback control=control.sock timeout=60)
[[ $device == /dev/nbd3 && /dev/jbod/data -ef $device && $(stat -c %a /run/jbod/*) == 700 ]]
(($(blockdev --getsize64 "$device") == 16 << 20))
[[ $(jbodctl list) =~ /dev/nbd3\ +16\ MiB\ +clean\ +0\ +/run/jbod/[^\ ]+\ +$server$ ]]
[[ -S $(listed socket) && -S control.sock ]]
is_protected_from_low_memory "$(listed supervisor_pid)"
is_protected_from_low_memory "$(listed nbdkit_pid)"
quietly jbodctl --device /dev/jbod/data status
refused 1 'nbd3 is busy' jbodctl attach --device "$device" size=1M
refused 1 'already attached' jbodctl attach --name data size=1M
refused 1 'held by' jbodctl attach "$server"
refused 1 'only root' su nobody -c "$BUILD/jbodctl list"
[[ $(ls /run/jbod) == attach@data ]]

exec 7<"$device"
refused 1 "open in process" jbodctl detach "$device"
exec 7<&-
losetup /dev/loop0 "$device"
refused 1 'is in use' jbodctl detach "$device"
losetup -d /dev/loop0

echo "A restart that cannot succeed changes nothing"
write_sample
mv plugin.so plugin.away
refused 1 'left as it was.*cannot open plugin' jbodctl restart "$device"
mv plugin.away plugin.so
stop jbod
wait_until is_listed state waiting
refused 1 'left as it was.*unreachable' jbodctl restart "$device"
refused 1 'unreachable; --force' jbodctl detach "$device"
start_server jbod --dir "$WORK/disks"
wait_until is_listed state clean
is_listed restarts 0
# nbdkit does not exit while it has a client.
attach_idle_client() { quietly nbd-client -unix "$(listed socket)" /dev/nbd9; }
attach_idle_client
quietly jbodctl restart "$device"
detach /dev/nbd9
has_sample
write_sample
jbodctl detach /dev/jbod/data
nothing_is_attached

echo "In the foreground, SIGTERM detaches once the device is free"
start front jbodctl attach --foreground --read-only "$server" timeout=60
wait_until is_up front grep -q '^/dev/nbd' "$WORK/front.log"
device=$(listed device)
(($(blockdev --getro "$device") == 1))
exec 7<"$device"
kill -TERM "${PIDS[front]}"
wait_until is_up front grep -q 'detaching once it is free' "$WORK/front.log"
has_sample
exec 7<&-
stop front
nothing_is_attached

echo "Failed starts back off, and service resumes when the server returns"
make_alert
device=$(jbodctl attach "$server" timeout=60 on-event=alert)
supervisor=$(listed supervisor_pid)
stop jbod
kill_nbdkit
began=$SECONDS
wait_until grep -qE '"failed_starts": ([4-9]|[0-9]{2})' /run/jbod/*/record.json
[[ $(jbodctl list) =~ restarting.*cannot\ connect ]]
(($(grep -c "attach.$supervisor.: nbdkit: error: .*cannot connect" /tmp/syslog) == 1))
# A log that takes no more lines, as one on this very device might, holds nothing up.
syslogd=$(pidof syslogd)
kill -STOP "$syslogd"
seq 600 | logger &
filler=$!
wait_until grep -q unix_wait_for_peer "/proc/$filler/wchan"
start_server jbod --dir "$WORK/disks"
has_sample
wait_until last_event_is clean
kill -CONT "$syslogd"
wait "$filler"
[[ $(</run/jbod/"$(ls /run/jbod)"/record.json) =~ failed_starts\":\ ([0-9]+) ]]
((BASH_REMATCH[1] <= 7 + (SECONDS - began) / 5))

echo "Without its supervisor a device serves on, and can be detached"
kill -KILL "$(listed supervisor_pid)"
wait_until is_listed state unsupervised
has_sample
refused 1 'supervisor has ended' jbodctl restart "$device"
jbodctl detach "$device"
nothing_is_attached

# force_after COMMAND...: with a filesystem whose writers are stuck.
force_after() {
  start_server jbod --dir "$WORK/disks"
  device=$(jbodctl attach "$server" timeout=60)
  quietly mkfs.ext4 -F "$device"
  mount -t ext4 "$device" /mnt
  rm -f "$WORK/ledger"
  start_load
  crash jbod
  "$@"
  jbodctl detach --force "$device" 2>"$WORK/force.log"
  grep -q 'may be lost' "$WORK/force.log"
  ! stop load || die "the writers saw no error"
  umount /mnt
  nothing_is_attached
}

# send SIGNAL PROCESS...
send() {
  local process targets=()
  for process in "${@:2}"; do
    targets+=("$(listed "${process}_pid")")
  done
  kill -s "$1" "${targets[@]}"
}

echo "Force frees the device"
stop jbod
force_after wait_until is_listed state waiting
force_after send KILL supervisor nbdkit
if [[ ${JBOD_LONG-} ]]; then
  force_after kill_nbdkit
  force_after send KILL supervisor
  force_after send STOP supervisor nbdkit
fi
