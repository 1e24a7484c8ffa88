# shellcheck shell=bash
# Memory runs out while the page cache is full of writes for the device. Freeing it takes nbdkit,
# which must neither wait for memory nor be killed. This runs in a small guest.

# with_score SCORE COMMAND...: runs it with that oom_score_adj.
with_score() (
  echo "$1" >/proc/self/oom_score_adj
  exec "${@:2}"
)

oom_kills() {
  awk '$1 == "oom_kill" { print $2 }' /proc/vmstat
}

write_copies() {
  local copy
  while [[ ! -e $WORK/enough ]]; do
    for copy in 1 2 3 4 5 6 7 8; do
      dd "if=$WORK/original" "of=/mnt/copy$copy" bs=1M conv=notrunc 2>/dev/null
    done
    echo >>"$WORK/passes"
  done
}

# Each hog is smaller than nbdkit, which the OOM killer would therefore choose first.
add_hog() {
  with_score 0 dd if=/dev/zero bs=12M count=1 >"$WORK/unread" 2>/dev/null 8<&- &
  hogs+=($!)
  disown
}

# exercise CACHE_MODE
exercise() {
  local supervisor nbdkit writer copy passes hogs=() enough=$(($(oom_kills) + 10))
  device=$(with_score 0 jbodctl attach "$(address_of jbod)" "cache-mode=$1" timeout=60)
  supervisor=$(listed supervisor_pid)
  nbdkit=$(listed nbdkit_pid)
  quietly mkfs.ext4 -F -E nodiscard "$device"
  mount -t ext4 "$device" /mnt
  rm -f "$WORK"/{ledger,enough,passes}
  head -c 6291456 /dev/urandom >"$WORK/original"
  start_load
  write_copies &
  writer=$!
  wait_until test -s "$WORK/passes"

  exec 8<>"$WORK/unread"
  passes=$(($(wc -l <"$WORK/passes") + 3))
  while (($(oom_kills) < enough || $(wc -l <"$WORK/passes") < passes)); do
    ((${#hogs[@]} < 600)) || die "the writer is stuck, or memory does not run out"
    add_hog
    sleep 0.3
  done
  await_load
  exec 8<&- # The hogs die of SIGPIPE.
  touch "$WORK/enough"
  wait "$writer"
  stop_load "$1, $(oom_kills) OOM kills so far"
  is_listed supervisor_pid "$supervisor"
  is_listed nbdkit_pid "$nbdkit"
  umount /mnt
  jbodctl detach "$device"

  device=$(jbodctl attach --read-only "$(address_of jbod)" timeout=60)
  check_ext4 "$device"
  mount -t ext4 -o ro "$device" /mnt
  verify_load
  for copy in /mnt/copy{1..8}; do
    cmp "$WORK/original" "$copy"
  done
  umount /mnt
  jbodctl detach "$device"
}

echo -1000 >/proc/self/oom_score_adj
echo 0 >/proc/sys/vm/oom_dump_tasks
mkfifo "$WORK/unread"
start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 80M
# As under jbod-server@.
echo -900 >"/proc/${PIDS[jbod]}/oom_score_adj"
exercise writeback
exercise writethrough
# The OOM killer logs a call trace, so check_kernel_log does not fit.
dmesg >"$WORK/dmesg"
! grep -iE 'I/O error|-fs error|returned error|blocked for more' "$WORK/dmesg" ||
  die "the kernel logged errors"
