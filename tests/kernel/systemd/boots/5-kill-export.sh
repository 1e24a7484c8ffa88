# shellcheck shell=bash
# With jbod-export@ and nbd@, a dead export hangs neither its filesystem nor the shutdown.

device=$(jbodctl attach dir=/var/lib/by-hand)
mount "$device" /mnt
[[ $(</mnt/file) == unsynced ]]
umount /mnt
jbodctl detach "$device"

wait_until mountpoint -q /srv/data
systemctl stop jbod-attach@data
mkdir /etc/systemd/system/nbd@nbd0.service.d
cp "$EXAMPLES/nbd-client.conf" /etc/systemd/system/nbd@nbd0.service.d/jbod.conf
cp "$EXAMPLES"/{fstab,nbdtab} /etc
cp "$EXAMPLES/export-data.conf" /etc/jbod
systemctl daemon-reload
systemctl start srv-data.mount
churn verify /srv/data "$WORK/data"

mkdir /srv/data/exported
start_service_load /srv/data/exported
# Requests that nbdkit has taken and not answered are the ones that the kernel keeps.
systemctl kill --signal STOP jbod-export@data
wait_until grep -q '[1-9]' /sys/block/nbd0/inflight
systemctl kill --signal KILL jbod-export@data
