# shellcheck shell=bash
# Two mounted volumes under load are grown and moved to another server, and outlive their nbdkit.

declare -A FOLDERS=([db]=/mnt [web-1.x]=/mnt/second)

ctl() {
  quietly jbodctl --timeout 60 "$@"
}

await_loads() {
  local name
  for _ in 1 2; do
    rm -f "$WORK"/*.round
    for name in "${!FOLDERS[@]}"; do
      wait_until is_up "$name" test -e "$WORK/$name.round"
    done
  done
}

kib_in() {
  df -Pk "$1" | awk 'NR == 2 { print $2 }'
}

has_bytes() {
  (($(blockdev --getsize64 "/dev/jbod/$1") == $2))
}

# An nbdkit that does not begin to serve while WORK/hold exists.
mkdir "$WORK/bin"
cat >"$WORK/bin/nbdkit" <<END
#!/bin/sh
while [ "\$1" != --dump-plugin ] && [ -e $WORK/hold ]; do sleep 0.1; done
exec /bin/nbdkit "\$@"
END
chmod +x "$WORK/bin/nbdkit"
PATH=$WORK/bin:$PATH

for name in a b c d; do
  start_server "$name" --pool "$WORK/$name" --lease 60
done
export JBOD_POOL
JBOD_POOL=$(address_of a),$(address_of b),$(address_of c)
for name in db web-1.x; do
  ctl volume create "$name" --size 24M --on "$(address_of a),$(address_of b)"
  quietly jbodctl attach "volume=$name" timeout=60
  quietly mkfs.ext4 -b 4096 "/dev/jbod/$name"
  mkdir -p "${FOLDERS[$name]}"
  mount -t ext4 "/dev/jbod/$name" "${FOLDERS[$name]}"
  start "$name" churn write "${FOLDERS[$name]}" "$WORK/$name"
done
[[ $(jbodctl list) =~ VOLUME.*\ db\ .*\ web-1.x\  ]]
store small before
await_loads

echo "The devices have grown when the command returns"
for name in "${!FOLDERS[@]}"; do
  ctl volume grow "$name" --size 48M
  has_bytes "$name" $((48 << 20))
  quietly resize2fs "/dev/jbod/$name"
  (($(kib_in "${FOLDERS[$name]}") > 36000))
done

echo "Their copies move, and the next nbdkit knows where"
ctl pool replace "$(address_of b)" "$(address_of d)"
crash b
JBOD_POOL=$(address_of a),$(address_of c),$(address_of d)
kill -KILL "$(</run/jbod/attach@db/nbdkit.pid)"
quietly jbodctl restart /dev/jbod/web-1.x
await_loads
ctl pool status

echo "A command does not take the volume while nbdkit restarts"
nbdkit=$(</run/jbod/attach@db/nbdkit.pid)
touch "$WORK/hold"
start restart jbodctl restart /dev/jbod/db
wait_until has_ended "$nbdkit"
start grow jbodctl --timeout 60 volume grow db --size 64M
wait_until is_up grow grep -q "waiting for its last holder's lease" "$WORK/grow.log"
rm "$WORK/hold"
for name in restart grow; do
  wait_until has_ended "${PIDS[$name]}"
  stop "$name"
done
wait_until has_bytes db $((64 << 20))
await_loads

echo "The moved copies are enough"
crash a
await_loads
start_server a --pool "$WORK/a" --lease 60
ctl pool repair

for name in "${!FOLDERS[@]}"; do
  stop "$name"
  echo "$name: $(<"$WORK/$name.log")"
done
echo 3 >/proc/sys/vm/drop_caches
verify small before
for name in web-1.x db; do
  churn verify "${FOLDERS[$name]}" "$WORK/$name"
  umount "${FOLDERS[$name]}"
  check_ext4 "/dev/jbod/$name"
done
check_idle_cost db
jbodctl detach /dev/jbod/db
jbodctl detach /dev/jbod/web-1.x
nothing_is_attached

echo "After a detach, a command has no lease to wait for"
[[ $(jbodctl --timeout 60 volume grow db --size 80M 2>&1) != *waiting* ]]
check_kernel_log
