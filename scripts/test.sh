#!/bin/sh
# Installs what is missing, type-checks by building, lints and tests. Arguments go to mocha.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh --tools
npm run --silent lint
if [ "$(id -u)" -ne 0 ]; then
  echo 'Some tests use sudo, for loop devices and a network namespace of their own.' >&2
  sudo -v
fi
[ $# -gt 0 ] || set -- test/unit test/model test/system test/cluster
PATH="$PATH:/usr/sbin:/sbin" exec node_modules/.bin/mocha "$@"
