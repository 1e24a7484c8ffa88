# shellcheck shell=bash
# Installing and building, for the scripts that must work on a fresh Debian.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck disable=SC2034
BUILD_PACKAGES=(build-essential autoconf automake libtool autoconf-archive pkg-config nbdkit
  nbdkit-plugin-dev libnbd-dev libgnutls28-dev libxxhash-dev libjson-c-dev)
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

# build_in DIR [CONFIGURE_ARGUMENT...]; a tree that is already configured keeps its arguments.
build_in() {
  local dir=$1
  shift
  echo "Building in $dir"
  [[ -x $ROOT/configure ]] || quietly autoreconf -i "$ROOT"
  mkdir -p "$dir"
  if [[ ! -f $dir/Makefile ]]; then
    if [[ $dir -ef $ROOT ]]; then
      quietly env -C "$dir" ./configure "$@"
    else
      quietly env -C "$dir" "$ROOT/configure" "$@"
    fi
  fi
  quietly make -C "$dir" -j"$(nproc)"
}
