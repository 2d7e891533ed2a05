#!/bin/sh
# Serves a sparse demo disk from .demo/. Arguments go to forebay serve.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh
mkdir -p .demo
exec node bin/forebay.js serve .demo/demo.raw --size 1G --staging-size 512M "$@"
