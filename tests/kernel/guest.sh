# shellcheck shell=bash
# The scenarios' vocabulary. Runs in the guest, where any failing command fails the scenario.
# shellcheck source=scripts/lib.sh
. /jbod/scripts/lib.sh

BUILD=/jbod
PATH=$BUILD:$PATH
WORK=$(mktemp -d)

# Leaves the devices free for the next scenario, however this one ended.
clean_up() {
  local status=$? name
  trap - ERR
  set +e
  kill -CONT "$(pidof syslogd)"
  ((status == 0)) || { tail -n 15 "$WORK"/*.log; tail -n 15 /tmp/syslog; jbodctl list; }
  rm -f /tmp/stop-before /tmp/stop-after
  for name in $(jbodctl list | grep -o '^/dev/nbd[0-9]*'); do
    jbodctl detach --force "$name"
  done
  for name in /sys/block/nbd*/pid; do
    name=${name%/pid}
    [[ ! -e $name/pid ]] || nbd-client -d "/dev/${name##*/}"
  done
  for name in "${!PIDS[@]}"; do
    crash "$name"
  done
  umount /mnt/second
  fsfreeze --unfreeze /mnt
  umount /mnt
  [[ ! -e /dev/mapper/plain ]] || cryptsetup close plain
  [[ ! -e /dev/md0 ]] || mdadm --stop /dev/md0
  rm -rf "$WORK"
} 2>/dev/null
trap clean_up EXIT
trap 'echo "${BASH_SOURCE[0]:-}:$LINENO: failed: $BASH_COMMAND" >&2' ERR

crash() {
  local status=0
  stop "$1" KILL || status=$?
  ((status == 128 + 9)) || echo "$1 had already ended, with status $status"
  ((status == 128 + 9))
}

# attach EXPORT DEVICE [NBD_CLIENT_OPTION...]
attach() {
  quietly nbd-client -unix "$WORK/$1.sock" "$2" -timeout 120 "${@:3}"
}

detach() {
  quietly nbd-client -d "$1"
  wait_until test ! -e "/sys/block/${1##*/}/pid"
}

# store PAYLOAD FOLDER
store() {
  cp -r "/payload/$1" "/mnt/$2"
  sync -f /mnt
}

# verify PAYLOAD FOLDER...
verify() {
  local folder
  for folder in "${@:2}"; do
    (cd "/mnt/$folder" && quietly md5sum -c "/payload/$1.md5")
  done
}

check_ext4() {
  quietly e2fsck -fn "$1"
}

check_xfs() {
  quietly xfs_repair -n "$1"
}

# needs_recovery DEVICE: whether its ext4 has a journal to replay.
needs_recovery() {
  local features
  features=$(dumpe2fs -h "$1" 2>/dev/null | grep '^Filesystem features:.*has_journal') ||
    die "$1 has no ext4 with a journal"
  [[ $features == *needs_recovery* ]]
}

# check_frozen_ext4 DEVICE: it is the image of a filesystem that was frozen.
check_frozen_ext4() {
  ! needs_recovery "$1" || die "$1 has a journal to replay"
  check_ext4 "$1"
}

# start_pool SERVER...: JBOD_POOL then names them.
start_pool() {
  local name
  export JBOD_POOL=
  for name; do
    start_server "$name" --pool "$WORK/$name" --lease "${LEASE:-60}"
    JBOD_POOL+=${JBOD_POOL:+,}$(address_of "$name")
  done
}

volume() {
  jbodctl --timeout 60 volume "$@"
}

# attach_volume NAME [PARAMETER...]
attach_volume() {
  quietly jbodctl attach "volume=$1" timeout=60 "${@:2}"
}

# with_attached NAME COMMAND...: the command's last argument is the device.
with_attached() {
  attach_volume "$1"
  "${@:2}" "/dev/jbod/$1"
  jbodctl detach "/dev/jbod/$1"
}

check_kernel_log() {
  dmesg >"$WORK/dmesg"
  if grep -iE 'I/O error|-fs error|corrupt|returned error|timed out|Call Trace' "$WORK/dmesg"; then
    die "the kernel logged errors"
  fi
}

# refused STATUS PATTERN COMMAND...
refused() {
  local status=0 said
  said=$("${@:3}" 2>&1) || status=$?
  [[ $status == "$1" && $said =~ $2 ]] || die "'${*:3}' gave status $status and: $said"
}

# listed KEY: its value for the only attached device.
listed() {
  [[ $(jbodctl list --json) =~ \"$1\":\ *\"?([^\"$'\n']*) ]]
  echo "${BASH_REMATCH[1]%,}"
}

is_listed() {
  [[ $(listed "$1") == "$2" ]]
}

has_ended() {
  [[ ! -e /proc/$1/exe ]]
}

kill_nbdkit() {
  local pid
  pid=$(listed nbdkit_pid)
  kill -KILL "$pid"
  wait_until has_ended "$pid"
}

# make_alert: WORK/alert, a program for on-event=, which adds each event to WORK/events.
make_alert() {
  # shellcheck disable=SC2016
  printf '#!/bin/sh\necho "$1" >>%s/events\n' "$WORK" >"$WORK/alert"
  chmod +x "$WORK/alert"
  : >"$WORK/events"
}

# PR_SET_IO_FLUSHER sets these flags of a process: PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
IO_FLUSHER=0x180000

is_protected_from_low_memory() {
  local fields
  read -ra fields <"/proc/$1/stat"
  (((fields[8] & IO_FLUSHER) == IO_FLUSHER && $(<"/proc/$1/oom_score_adj") == -1000))
}

# wakes_of PID...: how often their threads have gone to sleep.
wakes_of() {
  local pid count sum=0
  for pid; do
    while read -r _ count; do
      sum=$((sum + count))
    done < <(grep -h ^voluntary_ctxt_switches "/proc/$pid"/task/*/status)
  done
  echo "$sum"
}

# check_idle_cost NAME: of the attached volume, which nothing may be using.
check_idle_cost() {
  local pids=("$(<"/run/jbod/attach@$1/supervisor.pid")" "$(<"/run/jbod/attach@$1/nbdkit.pid")")
  local before wakes
  sleep 15 # Until the volume rests.
  before=$(wakes_of "${pids[@]}")
  sleep 20
  wakes=$(($(wakes_of "${pids[@]}") - before))
  echo "An idle volume and its supervisor woke $wakes times in 20 seconds"
  ((wakes < 200))
}

last_event_is() {
  [[ $(tail -n 1 "$WORK/events") == "$1" ]]
}

nothing_is_attached() {
  [[ ! $(ls -A /run/jbod 2>/dev/null) && ! -e /dev/jbod && ! $(pidof jbodctl) ]] &&
    ! compgen -G '/sys/block/nbd*/pid' >/dev/null &&
    ! grep -qs 'handover[=]' /proc/[0-9]*/cmdline
}

# Flat out, the load leaves one emulated processor little time for the scenario.
[[ ${JBOD_LONG-} ]] || export CHURN_REST_MS=100

start_load() {
  start load churn write /mnt "$WORK/ledger"
  await_load
}

# Returns once every writer has had a flush answered. The first round may have begun earlier.
await_load() {
  for _ in 1 2; do
    rm -f "$WORK/ledger.round"
    wait_until is_up load test -e "$WORK/ledger.round"
  done
}

# stop_load WHAT
stop_load() {
  stop load
  echo "$1: $(<"$WORK/load.log")"
}

verify_load() {
  churn verify /mnt "$WORK/ledger"
}
