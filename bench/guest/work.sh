# shellcheck shell=bash
# Runs in the guest. Each contender gets a device with ext4, and they take turns at each work.
# A turn prints: turn WORK CONTENDER AMOUNT MICROSECONDS

STORE=/var/tmp COMMITS=50 COPY_MIB=64
FILES=$(tar -tf /source.tar | wc -l)

# serve_file NAME NBDKIT_OPTION...
serve_file() {
  truncate -s 512M "$STORE/$1"
  start "$1" nbdkit -f "${@:2}" -P "$WORK/$1.pid" file "$STORE/$1"
  wait_until is_up "$1" test -e "$WORK/$1.pid"
}

# start_qemu NAME TOP_NODE NODE...
start_qemu() {
  local nodes=("${@:3}")
  start "$1" qemu-storage-daemon "${nodes[@]/#/--blockdev=}" --pidfile "$WORK/$1.pid" \
    "--nbd-server=addr.type=unix,addr.path=$WORK/$1.sock" \
    "--export=nbd,id=export,name=,node-name=$2,writable=on"
  wait_until is_up "$1" test -e "$WORK/$1.pid"
}

node_for() {
  echo "nbd,node-name=n$1,server.type=inet,server.host=127.0.0.1,server.port=$1"
}

start_contenders() {
  local port
  start_server disks --dir "$STORE/disks" --disk-size 32M --lease 60
  start_export jbod "$(address_of disks)" timeout=60
  export JBOD_POOL=
  for port in a b c; do
    start_server "$port" --pool "$STORE/$port" --lease 60
    JBOD_POOL+=${JBOD_POOL:+,}$(address_of "$port")
  done
  quietly volume create one --size 512M --copies 1
  quietly volume create two --size 512M --copies 2
  start_export one "pool=$JBOD_POOL" volume=one timeout=60
  start_export two "pool=$JBOD_POOL" volume=two timeout=60
  for port in 1001 1002 1003 1004; do
    serve_file "file$port" -i 127.0.0.1 -p "$port"
  done
  start nbd nbdkit -f -U "$WORK/nbd.sock" -P "$WORK/nbd.pid" nbd hostname=127.0.0.1 port=1001
  wait_until is_up nbd test -e "$WORK/nbd.pid"
  serve_file hop -U "$WORK/hop.sock"
  start_qemu qemu n1002 "$(node_for 1002)"
  start_qemu quorum top "$(node_for 1003)" "$(node_for 1004)" \
    quorum,node-name=top,vote-threshold=1,read-pattern=fifo,children.0=n1003,children.1=n1004
}

# Each work takes an empty folder, and prints how much it did.
work_tree() {
  tar -xf /source.tar -C "$1"
  sync -f "$1"
  echo "$FILES"
}

work_commits() {
  sqlite3 -bail "$1/db" <"$WORK/commits.sql"
  echo "$((COMMITS + 1))"
}

work_copy() {
  dd "if=$WORK/large" "of=$1/large" bs=1M conv=fsync 2>/dev/null
  echo "$COPY_MIB"
}

# take_turn WORK CONTENDER
take_turn() {
  local folder=/mnt/$2/$1 began
  rm -rf "$folder"
  mkdir "$folder"
  sync
  began=${EPOCHREALTIME/./}
  "work_$1" "$folder" >"$WORK/amount"
  echo "turn $1 $2 $(<"$WORK/amount") $((${EPOCHREALTIME/./} - began))"
}

quietly mkfs.ext4 -E lazy_itable_init=0,lazy_journal_init=0 -N 16384 /dev/vda
mount -t ext4 /dev/vda "$STORE"
start_contenders
dd if=/dev/urandom "of=$WORK/large" bs=1M "count=$COPY_MIB" 2>/dev/null
{
  echo 'CREATE TABLE t (b BLOB);'
  for _ in $(seq "$COMMITS"); do echo 'INSERT INTO t VALUES (randomblob(200));'; done
} >"$WORK/commits.sql"

forward=(jbod nbd one qemu two quorum hop) backward=()
for index in "${!forward[@]}"; do
  name=${forward[index]}
  backward=("$name" "${backward[@]}")
  attach "$name" "/dev/nbd$index"
  quietly mkfs.ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "/dev/nbd$index"
  mkdir "/mnt/$name"
  mount -t ext4 "/dev/nbd$index" "/mnt/$name"
done
for ((round = 0; round < ROUNDS; round++)); do
  if ((round % 2)); then order=("${backward[@]}"); else order=("${forward[@]}"); fi
  for kind in tree commits copy; do
    for name in "${order[@]}"; do
      take_turn "$kind" "$name"
    done
  done
done
for name in "${forward[@]}"; do
  cmp "$WORK/large" "/mnt/$name/copy/large"
  umount "/mnt/$name"
done
check_kernel_log
