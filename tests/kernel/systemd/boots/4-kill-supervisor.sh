# shellcheck shell=bash
# Flushed data has outlived that. A dead supervisor frees its device, and the unit starts again.
# A filesystem that was attached and mounted by hand does not hold up the shutdown.

last_boot_has 'failed: the machine is shutting down'
wait_until mountpoint -q /srv/data
churn verify /srv/data "$WORK/data"

kill -KILL "$(listed supervisor_pid)"
wait_until is_in_state jbod-attach@data failed
wait_until is_in_state srv-data.mount inactive
wait_until nothing_is_attached
systemctl start srv-data.mount
churn verify /srv/data "$WORK/data"
systemctl stop jbod-attach@data
nothing_is_attached

device=$(systemd-run --quiet --scope jbodctl attach dir=/var/lib/by-hand size=64M \
  cache-mode=writeback)
quietly mkfs.ext4 "$device"
mount "$device" /mnt
echo unsynced >/mnt/file
