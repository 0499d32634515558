#!/bin/bash
# fuzz.sh settings|request BUILD/libtier/libtier-core.a [LIBFUZZER OPTION]...
# Builds a fuzzer with clang and runs it briefly. For a long run: -max_total_time=600.
set -euo pipefail

here=$(dirname "$0")
root=$here/../..
target=$1 core=$2
shift 2
fuzzer=$(dirname "$core")/../tests/cli/fuzz-$target
compile=(clang -g -O1 "-fsanitize=fuzzer,address,undefined" -fno-sanitize-recover=all -o "$fuzzer")

if ! "${compile[@]}" -x c - <<<'int LLVMFuzzerTestOneInput(void) { return 0; }'; then
    echo "skipped: this needs clang and libclang-rt-dev"
    exit 77
fi
# The parsers are compiled again, to be instrumented. The tables that they look into are not.
"${compile[@]}" -D_GNU_SOURCE -I"$root/libtier" "$here/fuzz_$target.c" \
    "$root"/libtier/{control/{counters,request,summary},os/text}.c "$root"/libtier/settings/*.c \
    "$core" -llz4 -lzstd -ldeflate -lm

# clang 14's runtime cannot place its shadow memory under the address randomization of new kernels.
launcher=()
! setarch -R true 2>/dev/null || launcher=(setarch -R)
exec "${launcher[@]}" "$fuzzer" -dict="$here/fuzz.dict" -max_total_time=4 -max_len=1400 \
    -len_control=5 -verbosity=0 -artifact_prefix="$fuzzer-" "$@"
