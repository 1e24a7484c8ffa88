# shellcheck shell=bash
# The volume is mounted at boot, though its server is late, and outlives nbdkit and that server.
# The pool's timers work.

wait_until mountpoint -q /srv/db
[[ $(journalctl --boot --unit jbod-attach@db) == *'standing by'* ]]
last_boot_lacks 'I/O error|-fs error|jbod-(attach@db|pool-server).*Failed with result'
[[ $(</srv/db/file) == first ]]
rm -r /etc/systemd/system/jbod-pool-server.service.d
systemctl daemon-reload

start_service_load /srv/db
kill_nbdkit
await_service_load /srv/db
systemctl reload jbod-attach@db
systemctl restart jbod-pool-server
await_service_load /srv/db
is_listed restarts 2
quietly jbodctl volume grow db --size 512M
(($(blockdev --getsize64 /dev/jbod/db) == 512 << 20))

scrub_has_ended() {
  [[ $(journalctl --boot --unit jbod-pool-scrub) == *'Deactivated successfully'* ]]
}

install -d -o nobody /var/lib/prometheus/node-exporter
quietly systemctl enable --now jbod-pool-{metrics,scrub}.timer
systemctl start jbod-pool-scrub
wait_until scrub_has_ended
wait_until grep -qs 'jbod_volume_attached{volume="db"} 1' \
  /var/lib/prometheus/node-exporter/jbod-pool.prom
quietly systemctl disable --now jbod-pool-{metrics,scrub}.timer
check_kernel_log
