# shellcheck shell=bash
# The on-event= program has none of the protections of nbdkit and the supervisor, which keep theirs.

# Its first act is to record its parent, its flags and its standing with the OOM killer.
cat >"$WORK/alert" <<END
#!/bin/sh
read -r _ _ _ parent _ _ _ _ flags _ </proc/self/stat
read -r score </proc/self/oom_score_adj
echo "\$((flags & $IO_FLUSHER)) \$score" >>$WORK/from-\$parent
END
chmod +x "$WORK/alert"

# expect_ordinary_program PARENT
expect_ordinary_program() {
  wait_until test -s "$WORK/from-$1"
  [[ $(sort -u "$WORK/from-$1") == '0 0' ]] || die "flags and score: $(<"$WORK/from-$1")"
  is_protected_from_low_memory "$1"
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 1M
quietly jbodctl attach "$(address_of jbod)" timeout=60 "on-event=$WORK/alert"
stop jbod
expect_ordinary_program "$(listed nbdkit_pid)"
kill_nbdkit
expect_ordinary_program "$(listed supervisor_pid)"
