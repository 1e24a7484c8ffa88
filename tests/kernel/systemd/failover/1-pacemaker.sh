# shellcheck shell=bash
# The resource agent passes ocf-tester, and Pacemaker runs the group of docs/failover.md.
# shellcheck source=tests/kernel/systemd/failover/pool
. /jbod/boots/pool

AGENT=/usr/lib/ocf/resource.d/jbod/volume

agent() {
  OCF_RESKEY_volume=db OCF_RESKEY_CRM_meta_timeout=8000 "$AGENT" "$1"
}

is_mounted_afresh() {
  [[ $(journalctl --boot --dmesg --grep 'EXT4-fs .nbd.*: mounted' | wc -l) -gt $mounts ]] &&
    mountpoint -q /srv/db
}

await_group() {
  wait_until slowly is_mounted_afresh
  mounts=$(journalctl --boot --dmesg --grep 'EXT4-fs .nbd.*: mounted' | wc -l)
  quietly crm_resource --wait --timeout 180s
}

has_failed_for() {
  [[ $(crm_mon --one-shot) =~ db-volume.*monitor.*$1 ]]
}

quietly dpkg -i /jbod/*.deb
make_volume

ocf-tester -n db-volume -o volume=db -o 'options=cache-size=8M cache-mode=writeback' "$AGENT"
nothing_is_attached

echo "A start gives up on a held volume in time, and a stop leaves another's device alone"
quietly jbodctl attach --name other volume=db
refused 1 'ocf-exit-reason:.*attached by' agent start
refused 7 '' agent monitor
agent stop
jbodctl detach /dev/jbod/other

echo "Pacemaker starts the group"
mounts=0
wait_until slowly crm_attribute --name stonith-enabled --update false
cibadmin --create --scope resources --xml-file "$EXAMPLES/pacemaker-group.xml"
await_group
start load churn write /srv/db "$WORK/ledger"
await_load

echo "It leaves the group alone when nbdkit or one server dies"
kill_nbdkit
await_load
await_clean db
crash a
await_load
sleep 15
[[ $(crm_failcount --query --resource db-volume) == *value=0 ]]
start_pool_server a
await_clean db

echo "It recovers the group when the attachment dies under load"
head -c 1M /dev/urandom | tee /srv/db/synced >"$WORK/synced"
sync /srv/db/synced /srv/db
read -r supervisor nbdkit <<<"$(listed supervisor_pid) $(listed nbdkit_pid)"
kill -KILL "$supervisor" "$nbdkit"
wait_until slowly has_failed_for 'is failed'
await_group
stop load KILL || true
cmp /srv/db/synced "$WORK/synced"

echo "It recovers the group after a long loss of the majority"
await_clean db
crash a
crash c
wait_until slowly has_failed_for 'is waiting'
start_pool_server c
await_group
cmp /srv/db/synced "$WORK/synced"

echo "It stops the group"
echo unsynced >/srv/db/last
crm_resource --resource db --meta --set-parameter target-role --parameter-value Stopped
quietly crm_resource --wait --timeout 180s
! mountpoint -q /srv/db || die "it is still mounted"
nothing_is_attached
quietly jbodctl attach volume=db
check_ext4 /dev/jbod/db
[[ $(debugfs -R 'cat last' /dev/jbod/db 2>/dev/null) == unsynced ]]
jbodctl detach /dev/jbod/db
quietly systemctl disable pacemaker corosync
