# shellcheck shell=bash
# Flushed data has outlived that. A dead supervisor costs no write, and the unit starts again.
# The unit leaves alone what was attached by hand, and that does not hold up the shutdown.

last_boot_has 'failed: the machine is shutting down'
wait_until mountpoint -q /srv/data
churn verify /srv/data "$WORK/data"

echo unsynced >/srv/data/last
kill -KILL "$(listed supervisor_pid)"
wait_until is_in_state jbod-attach@data failed
wait_until is_in_state srv-data.mount inactive
wait_until nothing_is_attached
check_kernel_log
systemctl start srv-data.mount
[[ $(</srv/data/last) == unsynced ]]
rm /srv/data/last
churn verify /srv/data "$WORK/data"
systemctl stop jbod-attach@data
nothing_is_attached

device=$(systemd-run --quiet --scope jbodctl attach --name data dir=/var/lib/by-hand size=64M \
  cache-mode=writeback)
quietly mkfs.ext4 "$device"
mount "$device" /mnt
systemctl start jbod-attach@data && die "the unit took a name that is in use"
echo unsynced >/mnt/file
