# shellcheck shell=bash
# The timers of docs/schedules.md snapshot a mounted volume, and back it up to a second pool.

FAR=(jbodctl --pool 127.0.0.1:3340 --psk /etc/jbod/far.psk)

# snapshots PREFIX JBODCTL...
snapshots() {
  "${@:2}" volume list | sed -n "s/^\(db@$1-[0-9]*T[0-9]*Z[.0-9]*\) .*/\1/p"
}

# has_succeeded UNIT TIMES
has_succeeded() {
  journalctl --boot --no-pager --unit "$1.service" >"$WORK/journal"
  ! grep 'Failed with result' "$WORK/journal" || die "$1 failed"
  (($(grep -c 'Deactivated successfully' "$WORK/journal" || true) >= $2))
}

# Has the timer fire that many times, and no longer by the calendar.
run_timer() {
  mkdir "/etc/systemd/system/$1.timer.d"
  printf '[Timer]\nOnCalendar=\nOnActiveSec=1\nOnUnitInactiveSec=1\nRandomizedDelaySec=0\n%s\n' \
    AccuracySec=1s >"/etc/systemd/system/$1.timer.d/promptly.conf"
  systemctl daemon-reload
  quietly systemctl enable --now "$1.timer"
  wait_until has_succeeded "$1" "$2"
  quietly systemctl disable --now "$1.timer"
  wait_until is_in_state "$1.service" inactive
  has_succeeded "$1" "$2"
}

wait_until mountpoint -q /srv/db

echo "With no configuration, the snapshot is an hourly one, and holds what was not yet synced"
echo unsynced >/srv/db/note
systemctl start jbod-snapshot@db
jbodctl volume export "$(snapshots hourly jbodctl)" "$WORK/image"
[[ $(debugfs -R 'cat note' "$WORK/image" 2>/dev/null) == unsynced ]]
rm "$WORK/image"

echo "A second schedule has its own name and retention"
printf 'OPTIONS="--auto often --keep 2"\nVOLUME=db\n' >/etc/jbod/snapshot-db-often.conf
run_timer jbod-snapshot@db-often 3
(($(snapshots often jbodctl | wc -l) == 2 && $(snapshots hourly jbodctl | wc -l) == 1))

echo "Backups go to a pool with another key"
(umask 077 && echo "far:$(head -c 16 /dev/urandom | md5sum | head -c 32)" >/etc/jbod/far.psk)
quietly systemd-run --unit far jbod_server --pool "$WORK/far" --port 3340 --psk /etc/jbod/far.psk
wait_until "${FAR[@]}" volume list &>/dev/null
sed 's|far1,far2,far3|127.0.0.1:3340 --to-psk /etc/jbod/far.psk|; s/keep 7/keep 1/; s/keep 30/keep 2/' \
  "$EXAMPLES/backup-db.conf" >/etc/jbod/backup-db.conf
run_timer jbod-backup@db 3
(($(snapshots nightly "${FAR[@]}" | wc -l) == 2))
common=$(snapshots nightly jbodctl)
[[ $(snapshots nightly "${FAR[@]}" | tail -n 1) == "$common" ]]
"${FAR[@]}" volume export "$common" "$WORK/image"
quietly e2fsck -fn "$WORK/image"
[[ $(debugfs -R 'cat note' "$WORK/image" 2>/dev/null) == unsynced ]]
rm "$WORK/image"

echo "With that pool down, the service fails, and the common snapshot stays"
systemctl stop far
systemctl start jbod-backup@db
wait_until is_in_state jbod-backup@db failed
[[ $(snapshots nightly jbodctl) == "$common"$'\n'db@nightly-* ]]
check_kernel_log
