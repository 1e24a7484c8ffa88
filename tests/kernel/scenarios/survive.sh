# shellcheck shell=bash
# Filesystems under verified writes outlive kills of nbdkit, a server's outage, and restarts.

# ride_out_kills COUNT
ride_out_kills() {
  local kill before pid
  before=$(listed restarts)
  for ((kill = 0; kill < $1; kill++)); do
    pid=$(listed nbdkit_pid)
    # The first is sure to take requests with it, which the kernel must send again.
    if ((kill == 0)); then
      kill -STOP "$pid"
      wait_until grep -q '[1-9]' "/sys/block/${device##*/}/inflight"
    fi
    kill -KILL "$pid"
    wait_until has_ended "$pid"
    await_load
  done
  is_listed restarts $((before + $1))
}

# ride_out_outage SECONDS FOLDER
ride_out_outage() {
  crash jbod
  wait_until is_listed state waiting
  sleep "$1"
  start_server jbod --dir "$2"
  await_load
}

ride_out_restart() {
  local before
  before=$(listed nbdkit_pid)
  quietly jbodctl restart "$device"
  has_ended "$before"
  await_load
}

# exercise FILESYSTEM CACHE_MODE KILLS OUTAGE_SECONDS
exercise() {
  local type=$1 disks=$WORK/$1-$2
  rm -f "$WORK/ledger"
  start_server jbod --dir "$disks" --disks 2 --disk-size 160M
  # A slow host must not pass for a silent server.
  device=$(jbodctl attach "$(address_of jbod)" "cache-mode=$2" timeout=60)
  quietly "mkfs.$type" "$device"
  mount -t "$type" "$device" /mnt
  start_load
  ride_out_kills "$3"
  ride_out_restart
  # nbdkit would answer with errors from the moment that it took this signal.
  kill -TERM "$(listed nbdkit_pid)"
  wait_until is_listed restarts $(($3 + 2))
  await_load
  stop_load "$type, $2, $3 kills and 2 restarts"
  if (($4)); then
    start_load
    ride_out_outage "$4" "$disks"
    stop_load "$type, $2, an outage of $4 s"
  fi
  umount /mnt
  jbodctl detach "$device"

  device=$(jbodctl attach --read-only "$(address_of jbod)" timeout=60)
  "check_$type" "$device"
  mount -t "$type" -o ro "$device" /mnt
  verify_load
  umount /mnt
  jbodctl detach "$device"
  stop jbod
  rm -r "$disks"
}

# With write-back a kill must fail the device, as in no-resume.sh.
if [[ ${JBOD_LONG-} ]]; then
  for type in ext4 xfs; do
    exercise "$type" writethrough 20 45
    exercise "$type" writeback 0 45
  done
else
  exercise ext4 writethrough 2 1
  exercise xfs writeback 0 0
fi
check_kernel_log
