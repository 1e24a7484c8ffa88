# shellcheck shell=bash
# The scenarios' vocabulary. Runs in the guest, where any failing command fails the scenario.
# shellcheck source=scripts/lib.sh
. /jbod/scripts/lib.sh

BUILD=/jbod
WORK=$(mktemp -d)

# Leaves the devices free for the next scenario, however this one ended.
clean_up() {
  local status=$? name
  trap - ERR
  set +e
  ((status == 0)) || tail -n 15 "$WORK"/*.log
  for name in "${!PIDS[@]}"; do
    crash "$name"
  done
  umount /mnt
  [[ ! -e /dev/md0 ]] || mdadm --stop /dev/md0
  for name in /sys/block/nbd*/pid; do
    name=${name%/pid}
    [[ ! -e $name/pid ]] || nbd-client -d "/dev/${name##*/}"
  done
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

check_kernel_log() {
  dmesg >"$WORK/dmesg"
  if grep -iE 'I/O error|-fs error|corrupt|returned error|timed out|Call Trace' "$WORK/dmesg"; then
    die "the kernel logged errors"
  fi
}
