#!/bin/sh
# Installs what is missing and builds. With --tools, also the Debian packages that the tests drive. With --bench,
# those and PostgreSQL, for the benchmark. With --demo, only those that the cluster demo drives.
set -eu
cd "$(dirname "$0")/.."

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# Takes COMMAND:PACKAGE pairs, and sets $missing to the packages of the commands that are not there.
find_missing() {
  missing=
  for tool; do
    PATH="$PATH:/usr/sbin:/sbin" command -v "${tool%%:*}" >/dev/null || missing="$missing ${tool#*:}"
  done
}

# Takes what apt-get is run for, in words.
install_missing() {
  if ! command -v apt-get >/dev/null; then
    echo "Debian's apt-get is needed to $1" >&2
    exit 1
  fi
  [ "$(id -u)" -eq 0 ] && how= || how=' through sudo'
  echo "Running apt-get$how to $1" >&2
  as_root apt-get update -qq
  # shellcheck disable=SC2086
  [ -z "$missing" ] || as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
}

install_demo_tools() {
  find_missing redis-server:redis-server fio:fio
  [ -z "$missing" ] || install_missing "install:$missing"
}

install_tools() {
  find_missing qemu-io:qemu-utils qemu-system-x86_64:qemu-system-x86 nbdkit:nbdkit nbdinfo:libnbd-bin fio:fio \
    e2fsck:e2fsprogs mkfs.xfs:xfsprogs mkfs.btrfs:btrfs-progs cpio:cpio fsfreeze:util-linux losetup:mount ip:iproute2 script:bsdutils git:git \
    fincore:util-linux-extra python3:python3 redis-server:redis-server openssl:openssl chromium:chromium prometheus:prometheus promtool:prometheus
  [ -n "$missing" ] || [ ! -d .cache/guest ] || return 0
  had_prometheus=$(command -v prometheus || true)
  install_missing "fetch a guest kernel${missing:+ and to install:$missing}"
  # Debian starts a Prometheus that listens on every address. The tests run their own.
  if [ -z "$had_prometheus" ] && [ -d /run/systemd/system ]; then as_root systemctl disable --now prometheus; fi
  [ -d .cache/guest ] || unpack_guest
}

# Debian would create a database that starts with the machine. The benchmark runs its own, so that is switched off meanwhile.
install_postgresql() {
  for program in /usr/lib/postgresql/*/bin/pgbench; do [ ! -x "$program" ] || return 0; done
  missing=postgresql-common
  install_missing "install PostgreSQL"
  as_root mkdir -p /etc/postgresql-common/createcluster.d
  no_cluster=/etc/postgresql-common/createcluster.d/forebay.conf
  echo 'create_main_cluster = false' | as_root tee "$no_cluster" >/dev/null
  trap 'as_root rm -f "$no_cluster"' EXIT
  missing=postgresql
  install_missing "install its server"
}

# Unpacked here and not installed, so that this machine's own kernel and boot loader are left alone.
unpack_guest() {
  kernel=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
  rm -rf .cache/download
  mkdir -p .cache/download
  (cd .cache/download && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$kernel" busybox-static)
  for package in .cache/download/*.deb; do dpkg-deb -x "$package" .cache/download/root; done
  mv .cache/download/root .cache/guest
  rm -rf .cache/download
}

case "${1:-}" in
  --tools) install_tools ;;
  --bench)
    install_tools
    install_postgresql
    ;;
  --demo) install_demo_tools ;;
esac
if [ ! -x node_modules/.bin/tsc ] || [ package-lock.json -nt node_modules/.package-lock.json ]; then
  npm ci --include=dev --ignore-scripts
fi
rm -rf dist
npm run --silent build
