# shellcheck shell=bash
# Sets up a pool with keys and a volume in fstab, as docs/services.md describes.

# add_key USER FILE
add_key() {
  (umask 077 && echo "$1:$(head -c 16 /dev/urandom | md5sum | head -c 32)" >"$2")
  (umask 077 && cat "$2" >>/etc/jbod/pool-server.psk)
}

pool_takes() {
  jbodctl --psk "$1" volume list &>/dev/null
}

# The JBOD of the earlier boots has the pool's port.
wait_until mountpoint -q /srv/data
systemctl stop jbod-export@data
: >/etc/fstab
quietly systemctl disable --now jbod-server@data

add_key admin /etc/jbod/pool.psk
cp "$EXAMPLES"/{pool.conf,pool-server.conf,pool-server.access} /etc/jbod
sed -i 's/^#\(OPTIONS=.*--access\)/\1/' /etc/jbod/pool-server.conf
sed -i 's/^#psk/psk/' /etc/jbod/pool.conf
quietly systemctl enable --now jbod-pool-server
wait_until pool_takes /etc/jbod/pool.psk
quietly jbodctl volume create db --size 256M
systemctl start jbod-attach@db
quietly mkfs.ext4 -J size=16 /dev/jbod/db
check_idle_cost db
cat "$EXAMPLES/volume-fstab" >>/etc/fstab
systemctl daemon-reload
systemctl start srv-db.mount
echo first >/srv/db/file

echo "A reload brings a new key and new rules to the same server"
server=$(systemctl show --value --property MainPID jbod-pool-server)
add_key web "$WORK/web.psk"
! pool_takes "$WORK/web.psk" || die "the key was taken before the reload"
systemctl reload jbod-pool-server
wait_until pool_takes "$WORK/web.psk"
[[ $(jbodctl --psk "$WORK/web.psk" volume list) != *db* ]]
echo 'web read db' >>/etc/jbod/pool-server.access
systemctl reload jbod-pool-server
sees_db() { [[ $(jbodctl --psk "$WORK/web.psk" volume list) == *db* ]]; }
wait_until sees_db
(($(systemctl show --value --property MainPID jbod-pool-server) == server))

# At the next boot the server comes late.
mkdir /etc/systemd/system/jbod-pool-server.service.d
# shellcheck disable=SC2016
printf '[Service]\nExecStart=\nExecStart=sh -c "sleep 15; exec jbod_server $$OPTIONS"\n' \
  >/etc/systemd/system/jbod-pool-server.service.d/late.conf
