# shellcheck shell=bash
# The systemd standby of docs/failover.md takes over a SQLite database under load. An attachment
# under another name stands in for the other host.
# shellcheck source=tests/kernel/systemd/failover/pool
. /jbod/boots/pool

# add-rows FOLDER prints each row's token once the row is committed.
cat >/usr/local/bin/add-rows <<'END'
#!/bin/bash
exec sqlite3 -bail -cmd 'PRAGMA synchronous = FULL' "$1/rows.db" < <(yes "
  INSERT INTO rows VALUES (hex(randomblob(16)), randomblob(3000));
  SELECT token FROM rows WHERE rowid = last_insert_rowid();")
END
chmod +x /usr/local/bin/add-rows
cat >/etc/systemd/system/rows.service <<END
[Unit]
RequiresMountsFor=/srv/db
[Service]
ExecStart=/usr/local/bin/add-rows /srv/db
StandardOutput=append:$WORK/committed
StandardError=journal
END
: >"$WORK/committed"

has_rows() {
  (($(wc -l <"$WORK/committed") >= $1))
}

await_rows() {
  wait_until slowly has_rows $(($(wc -l <"$WORK/committed") + 50))
}

is_standing_by() {
  [[ $(jbodctl list) =~ standby.*attach@db/ ]]
}

make_volume
quietly jbodctl attach --name first volume=db cache-mode=writeback
mount /dev/jbod/first /mnt
quietly sqlite3 /mnt/rows.db 'PRAGMA journal_mode = WAL; CREATE TABLE rows (token UNIQUE, padding)'
holder=("$(listed supervisor_pid)" "$(listed nbdkit_pid)")
add-rows /mnt >>"$WORK/committed" 2>"$WORK/first.log" &
first=$!

echo "The standby disturbs no live holder"
mkdir -p /srv/db /etc/systemd/system/jbod-attach@db.service.d
cp "$EXAMPLES/standby-wait.conf" /etc/systemd/system/jbod-attach@db.service.d
cat "$EXAMPLES/standby-fstab" >>/etc/fstab
echo 'UNITS="rows.service"' >/etc/jbod/standby-db.conf
systemctl daemon-reload
quietly systemctl enable --now jbod-standby@db
wait_until slowly is_standing_by
grep -qs 'wait[=]forever' /proc/[0-9]*/cmdline
await_rows
await_clean first
is_standing_by

echo "It takes over when the holder and a copy's server die together"
kill -KILL "${holder[@]}" "${PIDS[a]}"
wait_until slowly is_in_state rows active
await_rows
jbodctl detach --force /dev/jbod/first
! wait "$first" || die "the dead holder's database saw no error"
umount /mnt
stop a KILL || true
start_pool_server a
await_clean db

echo "Once deposed, it stops the workload and stands by again"
paused=$(listed nbdkit_pid)
kill -STOP "$paused"
quietly jbodctl attach --name second volume=db wait=120
kill -CONT "$paused"
wait_until slowly is_standing_by
! mountpoint -q /srv/db || die "it is still mounted"
! is_in_state rows active || die "the workload still runs"
jbodctl detach /dev/jbod/second
wait_until slowly is_in_state rows active
await_rows

echo "A stop hands the volume over"
systemctl stop jbod-standby@db
nothing_is_attached
quietly jbodctl attach --name last volume=db
check_ext4 /dev/jbod/last
mount /dev/jbod/last /mnt
[[ $(sqlite3 /mnt/rows.db 'PRAGMA integrity_check') == ok ]]
sqlite3 /mnt/rows.db 'SELECT token FROM rows' | sort >"$WORK/found"
lost=$(sort "$WORK/committed" | comm -23 - "$WORK/found")
[[ ! $lost ]] || die "committed rows are lost: $lost"
echo "All $(wc -l <"$WORK/committed") committed rows are there"
umount /mnt

# The shutdown must not wait for a standby.
systemctl start jbod-standby@db
wait_until slowly is_standing_by
