# shellcheck shell=bash
# The last shutdown lost nothing. This one has stuck writers and no server.

last_boot_has 'longest pause'
last_boot_lacks 'I/O error|-fs error|Failed with result|timed out'
wait_until mountpoint -q /srv/data
[[ ! $(journalctl --boot) =~ recovering\ journal|recovery\ complete ]]
churn verify /srv/data "$WORK/data"

mkdir /srv/data/doomed
sync -f /srv/data
start_service_load /srv/data/doomed
systemctl stop jbod-server@data
wait_until is_listed state waiting
