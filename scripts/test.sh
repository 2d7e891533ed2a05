#!/bin/sh
# Installs what is missing, type-checks by building, lints and tests. Arguments go to mocha.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh --tools
if [ "$(id -u)" -ne 0 ]; then
  echo 'Some tests use sudo, for loop devices and a network namespace of their own.' >&2
  sudo -v
fi
# The long files come first, so that no job is left alone with one at the end.
[ $# -gt 0 ] || set -- test/cluster test/system test/model test/unit
# The tests of real processes mostly wait, so linting fits into the time that they leave.
nice -n 19 npm run --silent lint &
lint=$!
status=0
PATH="$PATH:/usr/sbin:/sbin" node_modules/.bin/mocha "$@" || status=$?
wait "$lint" || { echo 'Linting failed. To see why, run: npm run lint' >&2; exit 1; }
exit "$status"
