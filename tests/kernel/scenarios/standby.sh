# shellcheck shell=bash
# Where attach finds the pool, what it calls the device, and how it stands by.

is_standing_by() {
  [[ $(jbodctl list) =~ standby.*\ db\  ]]
}

has_failed_to_attach() {
  wait_until has_ended "${PIDS[$1]}"
  ! stop "$1" || die "$1 has attached"
  wait_until nothing_is_attached
}

echo "client:$(head -c 16 /dev/urandom | md5sum | head -c 32)" >"$WORK/pool.psk"
chmod 600 "$WORK/pool.psk"
start_server a --pool "$WORK/a" --psk "$WORK/pool.psk"
pool=$(address_of a)
printf 'pool = %s\npsk = pool.psk\n' "$pool" >"$WORK/pool.conf"
cd "$WORK" || exit
export JBOD_POOL_CONF=pool.conf
long=-v1.2_$(printf 'x%.0s' {1..58})
quietly jbodctl volume create db --size 16M
quietly jbodctl volume create --size 8M -- "$long"

echo "The file names the pool and the key, and a restart does not need it"
quietly jbodctl attach "volume=$long"
[[ -b /dev/jbod/$long ]]
is_listed volume "$long"
mv pool.conf aside.conf
quietly jbodctl restart "/dev/jbod/$long"
quietly jbodctl --device "/dev/jbod/$long" status
jbodctl detach "/dev/jbod/$long"
refused 2 'no pool is named' jbodctl attach volume=db

echo "So do the option and the variable"
quietly jbodctl --pool "$pool" attach --name other.name volume=db psk=pool.psk
[[ -b /dev/jbod/other.name && ! -e /dev/jbod/db ]]
jbodctl detach /dev/jbod/other.name
JBOD_POOL=$pool quietly jbodctl attach volume=db psk=pool.psk
kill_nbdkit
quietly dd if=/dev/jbod/db of=/dev/null count=1 iflag=direct
jbodctl detach /dev/jbod/db
mv aside.conf pool.conf
refused 1 'absent' jbodctl attach volume=absent wait=forever
nothing_is_attached

echo "A standby gives up in time, and can be interrupted"
start_export holder volume=db
refused 1 'attached by' jbodctl attach volume=db
refused 1 'attached by' jbodctl attach volume=db wait=2
nothing_is_attached
for mode in '' --foreground; do
  start standby jbodctl attach $mode volume=db wait=forever
  wait_until is_up standby grep -q 'standing by' "$WORK/standby.log"
  kill -TERM "${PIDS[standby]}"
  has_failed_to_attach standby
done
start standby jbodctl attach volume=db wait=forever
wait_until is_standing_by
refused 1 'stands by' jbodctl attach volume=db wait=forever
refused 4 'stands by' jbodctl --device /dev/jbod/db status
jbodctl detach /dev/jbod/db
has_failed_to_attach standby

echo "It outlasts every limit of the supervisor, and takes over"
start standby jbodctl attach volume=db wait=forever
wait_until is_standing_by
sleep 35
is_up standby is_standing_by
stop holder
wait_until has_ended "${PIDS[standby]}"
stop standby
quietly dd if=/dev/zero of=/dev/jbod/db count=1 oflag=direct
check_idle_cost db
jbodctl detach /dev/jbod/db
nothing_is_attached
check_kernel_log
