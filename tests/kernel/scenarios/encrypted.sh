# shellcheck shell=bash
# With cryptsetup on the device, the servers of both sites hold only ciphertext.

SECRET='the combination of the safe is 4711'

# holds_secret SERVER...
holds_secret() {
  local name
  for name; do
    ! grep -rqF "$SECRET" "$WORK/$name" || return 0
  done
  return 1
}

write_secret() {
  seq 2000 | sed "s/.*/$SECRET/" >"$1"
}

mkdir -p /run/cryptsetup
head -c 32 /dev/urandom >"$WORK/key"
start_pool far
far=$JBOD_POOL
start_pool a b
quietly volume create db --size 32M
attach_volume db
quietly cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \
  --luks2-keyslots-size 1M --key-file "$WORK/key" /dev/jbod/db
quietly cryptsetup open --key-file "$WORK/key" /dev/jbod/db plain
quietly mkfs.ext4 /dev/mapper/plain
mount -t ext4 /dev/mapper/plain /mnt
start_load
for day in mon tue; do
  write_secret "/mnt/$day"
  quietly volume snapshot "db@$day"
  quietly volume copy "db@$day" --to "$far"
  await_load
done
stop_load encrypted
umount /mnt
refused 1 'in use by dm-' jbodctl detach /dev/jbod/db
cryptsetup close plain
jbodctl detach /dev/jbod/db
! holds_secret a b far || die "a server holds plain text"

echo "The key opens the second site's snapshot, which was frozen through dm-crypt"
attach_volume db@tue "pool=$far"
quietly cryptsetup open --readonly --key-file "$WORK/key" /dev/jbod/db@tue plain
check_frozen_ext4 /dev/mapper/plain
mount -t ext4 -o ro /dev/mapper/plain /mnt
(($(cat /mnt/mon /mnt/tue | grep -cF "$SECRET") == 4000))
umount /mnt
cryptsetup close plain
jbodctl detach /dev/jbod/db@tue

echo "Without encryption, the same search finds the text on every server"
write_secret "$WORK/text"
quietly volume import "$WORK/text" clear
quietly volume snapshot clear@now
quietly volume copy clear@now --to "$far"
for name in a b far; do
  holds_secret "$name"
done
nothing_is_attached
check_kernel_log
