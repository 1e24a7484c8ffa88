# shellcheck shell=bash
# The README's first example, to the letter: attach, and then nbdkit, nbd-client and mkfs.

sudo() {
  "$@" </dev/null
}

cd "$WORK" || exit
ln -s /jbod/{jbod_server,jbodctl,jbod-plugin.so} .
# Its first three blocks of commands. An emulated server needs more than a second to start.
awk '/^## Attach a volume/ { on = 1 } on && /^```/ { fences++; next } fences % 2 && fences < 6' \
  /jbod/README.md | sed 's/^sleep 1$/PIDS[server]=$!; wait_until pool_answers/' >example
for program in nbdkit 'sudo nbd-client -unix' 'sudo mkfs.ext4 /dev/nbd0'; do
  grep -q "^$program" example
done

pool_answers() {
  jbodctl --pool 127.0.0.1 pool status
}

# shellcheck source=/dev/null
. ./example >example.log 2>&1
wait_until has_ended "$(<jbod.pid)"

quietly jbodctl --pool 127.0.0.1 attach volume=demo
check_ext4 /dev/jbod/demo
jbodctl detach /dev/jbod/demo
check_kernel_log
