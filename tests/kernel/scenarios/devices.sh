# shellcheck shell=bash
# The server on devices with 4 KiB sectors: unaligned trims, new names, and one that is read-only.

truncate -s 1000 "$WORK/odd"
truncate -s 8M "$WORK/a" "$WORK/b"
losetup --sector-size 4096 /dev/loop0 "$WORK/a"
losetup --sector-size 4096 /dev/loop1 "$WORK/b"

serve() {
  start_server jbod --disk "$WORK/odd" --disk "$1" --disk "$2" --state "$WORK/state"
  start_export export "$(address_of jbod)" cache-size=0
  attach export /dev/nbd0
}

stop_serving() {
  detach /dev/nbd0
  stop export
  stop jbod
}

# Behind the odd disk, no request starts or ends with a sector of a device.
head -c 12582912 /dev/urandom >"$WORK/model"
serve /dev/loop0 /dev/loop1
quietly dd if="$WORK/model" of=/dev/nbd0 bs=1M conv=fsync
blkdiscard -o 1048576 -l 4194304 /dev/nbd0
quietly dd if=/dev/zero of="$WORK/model" bs=1M seek=1 count=4 conv=notrunc
stop_serving
(($(du -k "$WORK/a" | cut -f 1) < 4200)) || die "an unaligned trim freed no space"

losetup -d /dev/loop0
losetup -d /dev/loop1
losetup --sector-size 4096 /dev/loop0 "$WORK/b"
losetup --sector-size 4096 /dev/loop1 "$WORK/a"
serve /dev/loop0 /dev/loop1
cmp -n 12582912 "$WORK/model" /dev/nbd0
grep -q 'loop1 is given as number 3, but takes its place as number 2' "$WORK/jbod.log"
stop_serving

losetup -d /dev/loop0
losetup -r /dev/loop0 "$WORK/b"
refused 1 'read-only device; give --read-only' timeout 60 jbod_server --port 0 --disk /dev/loop0
start_server jbod --disk /dev/loop0 --read-only
stop jbod
losetup -d /dev/loop0
losetup -d /dev/loop1
