# shellcheck shell=bash
# The filesystem is mounted at boot and outlives nbdkit. The load runs on into the shutdown.

wait_until mountpoint -q /srv/data
start_service_load /srv/data
kill_nbdkit
await_service_load /srv/data
systemctl reload jbod-attach@data
await_service_load /srv/data
is_listed restarts 2
systemctl restart jbod-server@data
await_service_load /srv/data
systemctl start jbod-scrub@data
check_kernel_log
