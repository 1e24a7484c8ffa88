# shellcheck shell=bash
# When a month has passed, the timers scrub an attachment and an export, and damage fails the unit.
# This boot comes last, because it sets the clock.

has_run() {
  [[ $(systemctl show --value --property ExecMainExitTimestampMonotonic "jbod-scrub@$1") != 0 ]]
}

# expect_scrub NAME STATE PATTERN
expect_scrub() {
  wait_until logged "$1" "$3"
  wait_until is_in_state "jbod-scrub@$1" "$2"
  [[ $(systemctl show --value --property LastTriggerUSec "jbod-scrub@$1.timer") == *20* ]]
}

logged() {
  journalctl --boot --no-pager --unit "jbod-scrub@$1" >"$WORK/journal"
  grep -E "$2" "$WORK/journal"
}

# The load of boot 7 ran on into the shutdown.
wait_until mountpoint -q /srv/db
churn verify /srv/db "$WORK/db"

cat >/usr/local/bin/alert <<'END'
#!/bin/sh
cat /proc/self/oom_score_adj >"$STATE_DIRECTORY/score"
END
chmod 755 /usr/local/bin/alert
echo 'OPTIONS="dir=disks size=8M"' >/etc/jbod/attach-sound.conf
echo 'OPTIONS="--dir disks --disks 1 --disk-size 8M --port 3334"' >/etc/jbod/server-rotten.conf
echo 'OPTIONS="server=127.0.0.1:3334 on-event=/usr/local/bin/alert"' >/etc/jbod/export-rotten.conf
systemctl start jbod-attach@sound jbod-server@rotten jbod-export@rotten
quietly systemctl enable --now jbod-scrub@{sound,rotten}.timer

quietly nbd-client -unix /run/jbod/rotten/nbd /dev/nbd9
quietly dd if=/dev/urandom of=/dev/nbd9 bs=64k count=1 conv=fsync
detach /dev/nbd9
quietly dd if=/dev/urandom of=/var/lib/jbod-server/rotten/disks/disk00.raw count=1 conv=notrunc
if has_run sound || has_run rotten; then
  die "a scrub ran before its time"
fi

# The timers are due in the first six hours of next month.
month=$(date --date "$(date +%Y-%m-01) + 1 month" +%s)
due=$(systemctl show --value --property NextElapseUSecRealtime jbod-scrub@sound.timer)
due=$(date --date "$due" +%s)
((month <= due && due <= month + 6 * 3600))

# When the clock jumps, systemd counts the random delay afresh from then.
mkdir /etc/systemd/system/jbod-scrub@.timer.d
printf '[Timer]\nRandomizedDelaySec=0\nAccuracySec=1s\n' \
  >/etc/systemd/system/jbod-scrub@.timer.d/promptly.conf
systemctl daemon-reload
quietly date --set '+32 days'
expect_scrub sound inactive 'checked 8 MiB: 0 bytes mismatched'
expect_scrub rotten failed 'unreadable at offset 0'

# The unit's own standing with the OOM killer does not pass to the on-event= program.
systemctl stop jbod-server@rotten
wait_until test -s /var/lib/jbod-export/rotten/score
(($(</var/lib/jbod-export/rotten/score) == 0))
(($(<"/proc/$(</run/jbod/rotten/pid)/oom_score_adj") == -900))
systemctl start jbod-server@rotten
