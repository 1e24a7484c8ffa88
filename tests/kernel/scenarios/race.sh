# shellcheck shell=bash
# Of attaches that start together, exactly the right ones win, and the others leave nothing.

RACERS=(1 2 3 4)

# race WINNERS REFUSAL ARGUMENT...: each racer has its number in place of a % in the arguments.
race() {
  local racer arguments=("${@:3}") devices=() pids=()
  for racer in "${RACERS[@]}"; do
    jbodctl attach "${arguments[@]//%/$racer}" timeout=60 >"$WORK/racer$racer.log" 2>&1 &
    pids[racer]=$!
  done
  for racer in "${RACERS[@]}"; do
    if wait "${pids[racer]}"; then
      devices+=("$(grep '^/dev/nbd' "$WORK/racer$racer.log")")
    else
      grep -qE "$2" "$WORK/racer$racer.log" || die "a loser said: $(<"$WORK/racer$racer.log")"
    fi
  done
  ((${#devices[@]} == $1)) || die "the winners are: ${devices[*]}"
  expect_only "${devices[@]}"
}

# expect_only DEVICE...: these are attached and work, and there is no trace of any other.
expect_only() {
  local device pid pids=() records=(/run/jbod/*) connected=(/sys/block/nbd*/pid)
  ((${#records[@]} == $# && ${#connected[@]} == $#))
  (($(pidof jbodctl | wc -w) == $# && $(pidof nbdkit | wc -w) == $#))
  (($(jbodctl list | grep -cE ' clean +0 ') == $#))
  for device; do
    echo "$device" | quietly dd "of=$device" conv=sync,fsync
  done
  for device; do
    [[ $(dd "if=$device" count=1 iflag=direct 2>/dev/null | head -n 1) == "$device" ]]
    [[ ! -d /dev/jbod || $(realpath /dev/jbod/*) == *"$device"* ]]
  done
  for device; do
    jbodctl detach "$device" &
    pids+=($!)
  done
  for pid in "${pids[@]}"; do
    wait "$pid"
  done
  wait_until nothing_is_attached
}

# Leaves the record and the link of an attachment named data, with no process and no device.
leave_dead_attachment() {
  local supervisor
  quietly jbodctl attach --name data size=1M
  supervisor=$(listed supervisor_pid)
  kill -KILL "$supervisor"
  wait_until has_ended "$supervisor"
  kill_nbdkit
  detach "$(listed device)"
}

start_server jbod --dir "$WORK/disks" --disks 1 --disk-size 1M
for _ in 1 ${JBOD_LONG:+2 3}; do
  echo "For any free device, and for one device"
  race 4 '^$' --name 'name%' size=1M
  race 1 'nbd5 is busy' --device /dev/nbd5 size=1M
  echo "For one server"
  race 1 'held by' "$(address_of jbod)"
  echo "For one name, which is free, or a dead attachment's, or that of an empty folder"
  race 1 'already attached' --name data size=1M
  leave_dead_attachment
  race 1 'already attached' --name data size=1M
  mkdir /run/jbod/attach@data
  race 1 'already attached' --name data size=1M
done

echo "An attach that is slow to write its record keeps the name"
folder=/run/jbod/attach@data
start slow strace -P "$folder" -e trace=mkdir -e inject=mkdir:delay_exit=6s \
  jbodctl attach --foreground --name data size=1M
wait_until is_up slow test -d "$folder"
refused 1 'already attached' jbodctl attach --name data size=1M
wait_until is_up slow grep -q '^/dev/nbd' "$WORK/slow.log"
expect_only "$(listed device)"
stop_if_started slow
