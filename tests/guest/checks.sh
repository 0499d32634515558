# shellcheck shell=sh
# Comes before each script that runs in a guest.

checks=0 failures=0

# check COMMAND...: one test, in a subshell that stops at the first error.
check() {
    case "$*" in *"$ONLY"*) ;; *) return ;; esac
    checks=$((checks + 1))
    started=$(date +%s)
    (
        set -e
        "$@"
    ) >check.log 2>&1
    case $? in
    0) verdict=ok ;;
    77) verdict=skipped ;;
    *) verdict=FAILED failures=$((failures + 1)) ;;
    esac
    echo "$verdict, $(($(date +%s) - started)) s: $*"
    [ "$verdict" = ok ] || grep -v -e '^\[ RUN ' -e '^\[  *OK ' -e '^\[===' check.log | tail -n 60
}

# expect TEST...: as test(1), but says what was false.
expect() {
    test "$@" || {
        echo "expected: $*"
        return 1
    }
}

finish() {
    exit $((failures > 0 || checks == 0))
}
