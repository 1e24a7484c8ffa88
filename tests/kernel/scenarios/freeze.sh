# shellcheck shell=bash
# Whoever is killed or stopped in the middle of a freeze, the filesystem thaws, and no snapshot is
# passed off as frozen.

taken=0

# Sets `freezer` and `guard`.
find_helpers() {
  local pid parent
  freezer='' guard=''
  while read -r pid _ _ parent _; do
    if ((parent == nbdkit)); then
      freezer=$pid
    else
      guard=$pid
    fi
  done < <(grep -hs '(jbod-freeze) [^Z]' /proc/[0-9]*/stat || true)
}

has_no_helper() {
  find_helpers
  [[ -z $freezer$guard ]]
}

# begin_snapshot before|after WHO: returns when WHO has been stopped at that side of FIFREEZE.
begin_snapshot() {
  nbdkit=$(listed nbdkit_pid)
  supervisor=$(listed supervisor_pid)
  local -A pids=([nbdkit]=$nbdkit [server]=${PIDS[a]} [freezer]=0)
  snapshot=db@$((++taken))
  echo "${pids[$2]}" >"/tmp/stop-$1"
  start snapshot jbodctl --timeout 60 volume snapshot "$snapshot"
  wait_until is_up snapshot test ! -e "/tmp/stop-$1"
  find_helpers
  [[ $freezer && $guard ]]
  [[ $1 == before ]] || refused 1 busy fsfreeze --freeze /mnt
}

check_thawed() {
  await_load
  wait_until has_no_helper
  refused 1 'Invalid argument' fsfreeze --unfreeze /mnt
}

snapshot_exists() {
  [[ $(volume list --json) =~ \"name\":\ *\"${snapshot#*@}\" ]]
}

check_snapshot() {
  with_attached "$snapshot" check_frozen_ext4
}

# end_snapshot [PATTERN]: it succeeds, or else fails with that reason and leaves nothing.
end_snapshot() {
  local status=0
  wait_until has_ended "${PIDS[snapshot]}"
  stop snapshot || status=$?
  check_thawed
  if (($# == 0)); then
    ((status == 0))
    check_snapshot
  else
    [[ $status == 1 && $(<"$WORK/snapshot.log") =~ $1 ]]
    ! snapshot_exists || die "$snapshot was kept"
  fi
}

mount_under_load() {
  LD_PRELOAD=/jbod/stop_at_freeze.so attach_volume db
  [[ $1 == old ]] || quietly mkfs.ext4 /dev/jbod/db
  mount -t ext4 /dev/jbod/db /mnt
  CHURN_REST_MS=100 start_load
}

start_pool a
quietly volume create db --size 32M
mount_under_load new

echo "With --no-freeze, there is a journal to replay"
quietly volume snapshot db@unfrozen --no-freeze
with_attached db@unfrozen needs_recovery

echo "jbodctl is killed, and stopped"
begin_snapshot after nbdkit
crash snapshot
kill -CONT "$nbdkit"
check_thawed
! snapshot_exists || check_snapshot
begin_snapshot after nbdkit
kill -STOP "${PIDS[snapshot]}"
kill -CONT "$nbdkit"
check_thawed
kill -CONT "${PIDS[snapshot]}"
end_snapshot

echo "The supervisor is stopped"
begin_snapshot after nbdkit
kill -STOP "$supervisor"
kill -CONT "$nbdkit"
end_snapshot
kill -CONT "$supervisor"

echo "The guard is killed, and stopped"
for signal in KILL STOP; do
  begin_snapshot after nbdkit
  kill -s "$signal" "$guard"
  kill -CONT "$nbdkit"
  end_snapshot
done

echo "The freezer is killed before it has noted its work, and after"
begin_snapshot after freezer
kill -KILL "$freezer"
end_snapshot 'has died'
begin_snapshot after server
kill -KILL "$freezer"
wait_until has_ended "$freezer"
sleep 1
kill -CONT "${PIDS[a]}"
end_snapshot 'died'

echo "Both are killed, and stopped"
begin_snapshot after freezer
kill -KILL "$guard" "$freezer"
end_snapshot 'has died'
begin_snapshot after freezer
kill -STOP "$guard"
end_snapshot 'over 20 seconds'

echo "nbdkit is killed: alone, in mid-freeze, and with both helpers"
begin_snapshot after nbdkit
kill -KILL "$nbdkit"
end_snapshot
begin_snapshot before nbdkit
kill -KILL "$nbdkit"
end_snapshot
begin_snapshot after nbdkit
kill -KILL "$guard" "$freezer" "$nbdkit"
end_snapshot

echo "The server hangs beyond the limit: in mid-freeze, and in mid-cut"
begin_snapshot before server
sleep 23
kill -KILL "$guard"
kill -CONT "${PIDS[a]}"
end_snapshot 'over 20 seconds'
begin_snapshot after server
sleep 23
kill -CONT "${PIDS[a]}"
end_snapshot 'thawed too early'

echo "nbdkit is stopped beyond the limit"
begin_snapshot after nbdkit
sleep 23
kill -CONT "$nbdkit"
end_snapshot '20 seconds'

echo "Another program's freeze stays its own"
fsfreeze --freeze /mnt
snapshot=db@theirs
quietly volume snapshot "$snapshot"
fsfreeze --unfreeze /mnt
check_snapshot
fsfreeze --freeze /mnt
begin_snapshot after freezer
fsfreeze --unfreeze /mnt
kill -CONT "$freezer"
end_snapshot 'by another program'

echo "Another program thaws ours"
begin_snapshot after freezer
fsfreeze --unfreeze /mnt
kill -CONT "$freezer"
end_snapshot 'by another program'

echo "The supervisor is killed"
begin_snapshot after nbdkit
kill -KILL "$supervisor"
kill -CONT "$nbdkit"
end_snapshot
stop_load frozen
verify_load
umount /mnt
check_ext4 /dev/jbod/db
jbodctl detach /dev/jbod/db
check_kernel_log

echo "A forced detach thaws, even after every process was killed"
for victims in none all; do
  mount_under_load old
  stop load
  begin_snapshot after nbdkit
  crash snapshot
  [[ $victims == none ]] || kill -KILL "$supervisor" "$guard" "$freezer" "$nbdkit"
  jbodctl detach --force /dev/jbod/db
  wait_until has_no_helper
  refused 1 'Invalid argument' fsfreeze --unfreeze /mnt
  umount /mnt
  wait_until nothing_is_attached
done

echo "One of two copies dies in mid-freeze"
rm "$WORK/ledger" # It describes the files of the first volume.
start_pool x y z
quietly volume create db --size 32M --on "$(address_of x),$(address_of y)"
mount_under_load new
begin_snapshot before freezer
crash y
kill -CONT "$freezer"
end_snapshot
stop_load degraded
umount /mnt
jbodctl detach /dev/jbod/db
