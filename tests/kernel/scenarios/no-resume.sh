# shellcheck shell=bash
# Where an acknowledged write may be missing, the device fails, says why, and hangs nothing.

# An NBD disk whose unflushed writes end with it.
start_volatile_disk() {
  rm -f "$WORK/disk.sock" "$WORK/disk.pid"
  start disk nbdkit -f -U "$WORK/disk.sock" -P "$WORK/disk.pid" --filter=cache file "$WORK/disk.img"
  wait_until is_up disk test -e "$WORK/disk.pid"
  start_server jbod --disk "$(uri_of disk)" --state "$WORK/state"
}

write_unflushed() {
  quietly dd if=/dev/urandom "of=$device" bs=4096 seek=4000 count=1 oflag=direct
}

# attach_and_mount PARAMETER...
attach_and_mount() {
  device=$(jbodctl attach "$@" timeout=60)
  # The filesystem leaves the end of the device to write_unflushed, and stays quiet.
  quietly mkfs.ext4 -F -E lazy_itable_init=0 "$device" 12M
  mount -t ext4 "$device" /mnt
  store small flushed
}

# expect_failure PATTERN
expect_failure() {
  wait_until is_listed state failed
  [[ $(jbodctl list) =~ $1 ]] || die "the reason is not '$1': $(jbodctl list)"
  listed reason
  refused 1 'Input/output error' dd if=/dev/zero "of=$device" seek=32000 count=1 oflag=direct
  refused 1 'Input/output error' dd "if=$device" of=/dev/null count=1 iflag=direct
  refused 1 'failed' jbodctl restart "$device"
  refused 4 'failed' jbodctl --device "$device" status
  refused 1 'mounted on /mnt' jbodctl detach "$device"
  umount /mnt
  is_listed state failed
  jbodctl detach "$device"
  nothing_is_attached
}

expect_flushed_files() {
  device=$(jbodctl attach "$(address_of jbod)" timeout=60)
  mount -t ext4 "$device" /mnt
  verify small flushed
  umount /mnt
  jbodctl detach "$device"
}

# The supervisor is held up while the harm is done, so that it cannot resume before that.
kill_nbdkit_and() {
  local supervisor nbdkit
  supervisor=$(listed supervisor_pid)
  nbdkit=$(listed nbdkit_pid)
  write_unflushed
  kill -STOP "$supervisor"
  kill -KILL "$nbdkit"
  wait_until has_ended "$nbdkit"
  "$@"
  kill -CONT "$supervisor"
}

cut_the_servers_power() {
  crash jbod
  crash disk
  start_volatile_disk
}

let_another_write() {
  local other
  other=$(jbodctl attach "$(address_of jbod)" timeout=60)
  device=$other write_unflushed
  jbodctl detach "$other"
}

truncate -s 16M "$WORK/disk.img"
start_volatile_disk

make_alert
attach_and_mount "$(address_of jbod)" cache-mode=writeback "on-event=$WORK/alert"
nbdkit=$(listed nbdkit_pid)
# With the server stopped, the write cannot leave the cache before the kill.
kill -STOP "${PIDS[jbod]}"
write_unflushed
kill -KILL "$nbdkit"
kill -CONT "${PIDS[jbod]}"
wait_until last_event_is failed
expect_failure 'cannot resume: .*(write-back|cache)'
expect_flushed_files

attach_and_mount "$(address_of jbod)"
kill_nbdkit_and cut_the_servers_power
expect_failure 'cannot resume: .*(lost|flush)'
expect_flushed_files

attach_and_mount "$(address_of jbod)"
kill_nbdkit_and let_another_write
expect_failure 'cannot resume: .*(another|other) '

# After a loss no nbdkit may resume, so a restart must not give up the one that serves.
device=$(jbodctl attach "$(address_of jbod)" timeout=60 retain-size=0)
write_unflushed
cut_the_servers_power
refused 1 'Input/output error' dd if=/dev/zero "of=$device" count=1 oflag=direct conv=fsync
refused 1 'left as it was.*lost unflushed writes' jbodctl restart "$device"
write_unflushed
jbodctl detach "$device"

attach_and_mount size=16M
refused 1 'scratch' jbodctl restart "$device"
kill_nbdkit
expect_failure 'cannot resume: '

attach_and_mount "$(address_of jbod)" reconnect=1
kill_nbdkit_and crash jbod
expect_failure 'cannot connect'
