#!/bin/sh
# usage: same_output.sh LIBTIER PROGRAM [ARG]...
# Passes if PROGRAM prints the same, on both streams, with LIBTIER preloaded as without it.
set -eu
library=$1
shift
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT

"$@" >"$scratch/without" 2>&1
LD_PRELOAD=$library "$@" >"$scratch/with" 2>&1
test -s "$scratch/without"
diff -u "$scratch/without" "$scratch/with"
