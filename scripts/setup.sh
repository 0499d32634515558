# shellcheck shell=bash
# Sourced by the other scripts: the Debian packages that each job needs, and the build.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build_dir=${BUILD_DIR:-$root/build}

declare -A packages=(
    [build]="gcc g++ libc6-dev binutils meson ninja-build pkgconf python3 libjemalloc-dev
             liblz4-dev libzstd-dev libdeflate-dev"
    [demo]="redis-server"
    [test]="libcmocka-dev libglpk-dev liburing-dev libaio-dev libseccomp-dev liburcu-dev
            libnuma-dev spin redis-server memcached sqlite3 git xz-utils clang libclang-rt-dev
            qemu-system-x86 busybox-static cpio kmod e2fsprogs
            build-essential debhelper fakeroot cmake libfaketime
            nodejs default-jdk-headless golang-go varnish mariadb-server libgoogle-perftools-dev
            php-cli php-mbstring dnsmasq-base sbcl valgrind qemu-user"
    [programs]="apache2-bin bc beanstalkd bubblewrap erlang-base file gawk gdb guile-3.0 haproxy jq
                lighttpd lua5.4 luajit man-db mosquitto nginx openssh-client openssh-server openssl
                php-fpm postgresql-15 pypy3 rsync ruby socat strace tcl unbound uwsgi-core
                uwsgi-plugin-python3 vsftpd zstd"
    [cross]="gcc-aarch64-linux-gnu g++-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
             qemu-system-arm cpio"
    [arm64]="libc6-dev libjemalloc-dev libnuma-dev liblz4-dev libzstd-dev libdeflate-dev
             libcmocka-dev libglpk-dev liburing-dev libaio-dev libseccomp-dev liburcu-dev
             redis-tools busybox-static"
    [package]="build-essential debhelper fakeroot git"
    [lint]="clang-format clang-tidy shellcheck flake8 mypy git"
    [bench]="redis-server memcached liblinear-tools libblas3 clang libmemkind-dev python3-matplotlib
             qemu-system-x86 busybox-static cpio kmod xz-utils"
)

say() {
    printf '==> %s\n' "$*"
}

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "there is no sudo here; run this as root, then try again: $*"
    fi
}

is_installed() {
    dpkg-query --show --showformat='${db:Status-Status}\n' "$1" 2>/dev/null | grep -qx installed
}

# The demo and the benchmark take their records from the package index, and the guest tests their
# kernels. Container images come without one.
need_package_index() {
    [[ -z $(apt-cache dumpavail | head -c 1) ]] || return 0
    say "Fetching the package index (apt-get update)"
    as_root apt-get update -qq
}

# install_packages GROUP...
install_packages() {
    local group package missing=()

    if ! command -v apt-get >/dev/null; then
        say "This is not Debian, so nothing is installed; scripts/setup.sh lists what is needed"
        return
    fi
    for group in "$@"; do
        for package in ${packages[$group]}; do
            is_installed "$package" || [[ " ${missing[*]} " == *" $package "* ]] ||
                missing+=("$package")
        done
    done
    if ((${#missing[@]})); then
        say "Installing with apt-get: ${missing[*]}"
        [[ " ${missing[*]} " != *" redis-server "* && " ${missing[*]} " != *" memcached "* ]] ||
            say "Debian may start redis-server and memcached as services; libtier uses neither"
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --yes --no-install-recommends "${missing[@]}"
    fi
    need_package_index
}

# Valkey and upstream's Redis, as their makers build them. Without them their tests are skipped.
install_servers() {
    local name directory=${XDG_CACHE_HOME:-$HOME/.cache}/libtier/servers

    for name in valkey-server redis-server; do
        if [[ -x $directory/$name/bin/$name ]]; then
            continue
        elif ! command -v micromamba >/dev/null; then
            say "There is no micromamba here to install conda-forge's $name in $directory/$name"
        else
            say "Installing conda-forge's $name"
            micromamba create --yes --quiet --prefix "$directory/$name" -c conda-forge "$name"
        fi
    done
}

# The benchmark compiles liblinear with a callback for each access. Without its source, that
# experiment is skipped. Lists of apt's own leave the system's as they are.
install_liblinear_source() {
    local directory=${XDG_CACHE_HOME:-$HOME/.cache}/libtier/servers/liblinear scratch uri options

    if [[ -d $directory ]] || ! command -v apt-get >/dev/null; then
        return
    fi
    say "Fetching liblinear's source"
    scratch=$(mktemp -d)
    mkdir -p "$scratch/lists/partial" "$scratch/source" "${directory%/*}"
    # shellcheck disable=SC2016 # apt fills these in
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Label: Debian' |
        sort -u >"$scratch/sources.list"
    options=(-qq -o "Dir::Etc::sourcelist=$scratch/sources.list" -o Dir::Etc::sourceparts=-
        -o "Dir::State::lists=$scratch/lists" -o "Dir::Cache=$scratch"
        -o "APT::Sandbox::User=$(id -un)")
    if apt-get "${options[@]}" update &&
        uri=$(apt-get "${options[@]}" source --print-uris liblinear | grep -F .orig.tar) &&
        read -ra uri <<<"${uri//\'/}" &&
        /usr/lib/apt/apt-helper "${options[@]}" download-file "${uri[0]}" "$scratch/tar" "${uri[3]}" &&
        tar -xf "$scratch/tar" -C "$scratch/source" --strip-components=1; then
        mv "$scratch/source" "$directory"
    fi
    rm -r "$scratch"
}

# Installing Debian's package would start a Prometheus server, so only this program is taken out.
install_promtool() {
    local directory=${XDG_CACHE_HOME:-$HOME/.cache}/libtier/servers scratch

    if command -v promtool >/dev/null || [[ -x $directory/promtool ]] ||
        ! command -v apt-get >/dev/null; then
        return
    fi
    say "Fetching promtool"
    scratch=$(mktemp -d)
    (cd "$scratch" && apt-get download -qq prometheus && dpkg-deb --extract ./*.deb .)
    install -D "$scratch/usr/bin/promtool" "$directory/promtool"
    rm -r "$scratch"
}

# configure DIRECTORY [MESON OPTION]...
configure() {
    local directory=$1 log
    shift

    if [[ ! -f $directory/build.ninja ]]; then
        log=$(meson setup "$directory" "$root" "$@" 2>&1) || die "$log"
    elif (($#)); then
        log=$(meson configure "$directory" "$@" 2>&1) || die "$log"
    fi
}

# Builds the library, the command and the benchmark's programs, without needing what tests need.
build_product() {
    say "Building in $build_dir"
    [[ -f $build_dir/build.ninja ]] || configure "$build_dir" -Dtests=false
    ninja -C "$build_dir"
}
