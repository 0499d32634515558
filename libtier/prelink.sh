#!/bin/sh
# prelink.sh OUTPUT INPUT...: makes libtier.a.
#
# It holds one object, so that any call of tier.h brings the constructor and all the wrappers with
# it, and so that internal names can be made local. The wrappers are weak: a program may define
# malloc itself, as it may beside the shared library.
set -eu

archive=$1
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
object=$scratch/libtier.o

# shellcheck disable=SC2086 # CC may be a command with arguments
${CC:-cc} -r -nostdlib -Wl,--force-group-allocation -Wl,--whole-archive "$@" -o "$object"
"$OBJCOPY" --wildcard --localize-hidden --localize-symbol='jemalloc_own_*' "$object"
"$NM" --defined-only --extern-only --format=just-symbols "$object" |
    sed '/^tier_/d' >"$scratch/wrappers"
[ ! -s "$scratch/wrappers" ] || "$OBJCOPY" --weaken-symbols="$scratch/wrappers" "$object"
rm -f "$archive"
ar rcsD "$archive" "$object"
