# shellcheck shell=bash
# What the scripts share: installing, building, and running the programs in the background.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck disable=SC2034
BUILD_PACKAGES=(build-essential autoconf automake libtool autoconf-archive pkg-config nbdkit
  nbdkit-plugin-dev libnbd-dev libgnutls28-dev libxxhash-dev libjson-c-dev libnl-genl-3-dev)
# shellcheck disable=SC2034
LINT_PACKAGES=(clang-format clang-tidy flake8 libcriterion-dev mypy shellcheck)
# Debian keeps mkfs and nbd-client out of an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    echo "${0##*/}: this needs root, and there is no sudo: $*" >&2
    return 1
  fi
}

apt_get() {
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@"
}

# need_packages PACKAGE...
need_packages() {
  local package missing=()
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so assuming the equivalents of: $*" >&2
    return
  fi
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) =~ (^| )installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing missing packages: ${missing[*]}"
  # One unreachable source fails the update, yet the others may have all that is needed.
  apt_get update || true
  apt_get install -y --no-install-recommends "${missing[@]}" >/dev/null ||
    die "cannot install packages; as root, run: apt-get install ${missing[*]}"
}

# Shows a command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) && return
  echo "$output" >&2
  die "failed: $*"
}

# build_in DIR [CONFIGURE_ARGUMENT...]; from SOURCE or ROOT. A configured tree keeps its arguments.
build_in() {
  local dir=$1
  shift
  echo "Building in $dir"
  [[ -x $ROOT/configure ]] || quietly autoreconf -i "$ROOT"
  mkdir -p "$dir"
  if [[ ! -f $dir/Makefile ]]; then
    local -x CONFIG_SHELL=/bin/sh # libtool starts far faster under dash than under bash.
    if [[ $dir -ef $ROOT ]]; then
      quietly env -C "$dir" ./configure "$@"
    else
      quietly env -C "$dir" "${SOURCE:-$ROOT}/configure" "$@"
    fi
  fi
  quietly make -C "$dir" -j"$(nproc)"
}

# Sets BUILD to JBOD_BUILD, taken as it is, or else to the checkout, brought up to date.
need_build() {
  if [[ -z ${JBOD_BUILD:-} ]]; then
    need_packages "${BUILD_PACKAGES[@]}"
    build_in "$ROOT"
  fi
  BUILD=${JBOD_BUILD:-$ROOT}
  [[ -f $BUILD/jbod-plugin.so ]] || die "there is no jbod-plugin.so in $BUILD; run make there"
  BUILD=$(realpath "$BUILD")
}

# build_packages DIR: the last commit's Debian packages.
build_packages() {
  need_packages "${BUILD_PACKAGES[@]}" debhelper git libcriterion-dev
  [[ -z $(git -C "$ROOT" status --porcelain) ]] || echo "Uncommitted changes are not tested"
  echo "Building the Debian packages"
  mkdir "$1/export"
  git -C "$ROOT" archive HEAD | tar -x -C "$1/export"
  quietly env -C "$1/export" dpkg-buildpackage --no-sign
}

# wait_until COMMAND...
wait_until() {
  local deadline=$((SECONDS + 180))
  until "$@"; do
    ((SECONDS < deadline)) || die "timed out waiting for: $*"
    sleep 0.1
  done
}

# Background processes go by name. Their logs and sockets are in the caller's folder WORK.
declare -gA PIDS=() PORTS=()

# start NAME COMMAND...; in a session of its own, so that Ctrl-C leaves the order of stopping to us.
start() {
  : >"$WORK/$1.log"
  setsid "${@:2}" >>"$WORK/$1.log" 2>&1 </dev/null &
  PIDS[$1]=$!
}

# is_up NAME COMMAND...: runs the readiness test COMMAND, but gives up if NAME has ended.
is_up() {
  kill -0 "${PIDS[$1]}" 2>/dev/null || die "$1 has ended: $(tail -n 20 "$WORK/$1.log")"
  "${@:2}"
}

# stop NAME [SIGNAL]: returns the exit status.
stop() {
  local pid=${PIDS[$1]}
  unset "PIDS[$1]"
  kill -s "${2:-TERM}" "$pid" 2>/dev/null || true
  wait "$pid" 2>/dev/null
}

# stop_if_started NAME...
stop_if_started() {
  local name
  for name; do
    [[ -z ${PIDS[$name]:-} ]] || stop "$name" || true
  done
}

# start_server NAME ARGUMENT...: on the free port PORTS[NAME], which a restart keeps.
start_server() {
  start "$1" "$BUILD/jbod_server" --port "${PORTS[$1]:-0}" "${@:2}"
  wait_until is_up "$1" grep -q 'listening on port' "$WORK/$1.log"
  PORTS[$1]=$(sed -n 's/.*listening on port \([0-9]*\).*/\1/p' "$WORK/$1.log")
}

address_of() {
  echo "127.0.0.1:${PORTS[$1]}"
}

# start_export NAME PARAMETER...: an nbdkit on the socket WORK/NAME.sock.
start_export() {
  rm -f "$WORK/$1.sock" "$WORK/$1.pid"
  start "$1" nbdkit -f -U "$WORK/$1.sock" -P "$WORK/$1.pid" "$BUILD/jbod-plugin.so" "${@:2}"
  wait_until is_up "$1" test -e "$WORK/$1.pid"
}

uri_of() {
  echo "nbd+unix:///?socket=$WORK/$1.sock"
}
