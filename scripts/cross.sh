# shellcheck shell=bash disable=SC2154 # setup.sh sets `root` and `packages`
# Sourced after setup.sh by the scripts that build for arm64 on another CPU. Debian's arm64 packages
# are unpacked into a directory of their own, so nothing is added to this machine's dpkg.

arm64_home=${XDG_CACHE_HOME:-$HOME/.cache}/libtier/arm64
sysroot=$arm64_home/root
cross_file=$arm64_home/cross.ini

# Runs an apt command with the lists and the downloads of an arm64 machine that has no packages.
arm64_apt() {
    "$1" -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=true \
        -o APT::Sandbox::User="$(id -un)" -o Dir::State="$arm64_home/apt" \
        -o Dir::State::status="$arm64_home/apt/status" -o Dir::Cache="$arm64_home/apt" "${@:2}"
}

update_arm64_index() {
    mkdir -p "$arm64_home"/apt/{lists,archives}/partial
    touch "$arm64_home/apt/status"
    arm64_apt apt-get update -qq
}

unpack_sysroot() {
    local package link

    say "Fetching arm64 packages into $sysroot"
    update_arm64_index
    # shellcheck disable=SC2086 # a list of names
    arm64_apt apt-get install -qq --yes --download-only --no-install-recommends ${packages[arm64]}
    rm -rf "$sysroot"
    for package in "$arm64_home"/apt/archives/*.deb; do
        dpkg-deb -x "$package" "$sysroot"
        rm "$package"
    done
    # An absolute link would lead out of the directory.
    while IFS= read -r -d '' link; do
        ln -sfnr "$sysroot$(readlink "$link")" "$link"
    done < <(find "$sysroot" -type l -lname '/*' -print0)
    echo "${packages[arm64]}" >"$sysroot/packages"
}

# Makes $sysroot, and $cross_file for meson.
prepare_cross_build() {
    install_packages build cross
    [[ $(cat "$sysroot/packages" 2>/dev/null) == "${packages[arm64]}" ]] || unpack_sysroot
    cat >"$cross_file.new" <<END
[binaries]
c = ['aarch64-linux-gnu-gcc', '--sysroot=$sysroot']
cpp = ['aarch64-linux-gnu-g++', '--sysroot=$sysroot']
ar = 'aarch64-linux-gnu-ar'
nm = 'aarch64-linux-gnu-nm'
objcopy = 'aarch64-linux-gnu-objcopy'
strip = 'aarch64-linux-gnu-strip'
pkgconfig = 'pkgconf'
exe_wrapper = ['qemu-aarch64', '-L', '$sysroot']

[properties]
sys_root = '$sysroot'
pkg_config_libdir = '$sysroot/usr/lib/aarch64-linux-gnu/pkgconfig'

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
END
    # Meson configures again whenever the file is newer than the build.
    cmp -s "$cross_file.new" "$cross_file" || cp "$cross_file.new" "$cross_file"
    rm "$cross_file.new"
}

# arm64_kernel FLAVOUR: prints where the image of Debian's newest such kernel is, after fetching it.
# Write protection by userfaultfd came to arm64 in Linux 6.10.
arm64_kernel() {
    local image=$arm64_home/vmlinuz-$1 package scratch

    if [[ ! -f $image ]]; then
        update_arm64_index >&2
        package=$(arm64_apt apt-cache pkgnames linux-image-6.12. |
            grep -x "linux-image-[^-]*-$1" | sort -V | tail -n 1)
        [[ -n $package ]] || die "apt knows no linux-image-6.12.*-$1"
        scratch=$(mktemp -d "$arm64_home/kernel.XXXXXX")
        (cd "$scratch" && arm64_apt apt-get download -qq "$package" >&2)
        dpkg-deb --fsys-tarfile "$scratch"/*.deb | tar -x -C "$scratch" ./boot
        mv "$scratch"/boot/vmlinuz-* "$image"
        rm -r "$scratch"
    fi
    echo "$image"
}

# cross_build_package DIRECTORY: builds the last commit's .deb there.
cross_build_package() {
    local glibc

    install_packages package
    mkdir "$1/source"
    # dpkg does not know the unpacked libraries, so it is told whose they are.
    glibc=$(dpkg-query --show --showformat='${source:Upstream-Version}' libc6)
    printf "%s libc6 (>= $glibc)\n" 'libc 6' 'libm 6' 'ld-linux-aarch64 1' >"$1/shlibs"
    git -C "$root" archive HEAD | tar -x -C "$1/source"
    (cd "$1/source" && MESON_OPTIONS="--cross-file $cross_file" DEB_BUILD_OPTIONS=noautodbgsym \
        SHLIBDEPS_OPTIONS="-l$sysroot/lib/aarch64-linux-gnu -L$1/shlibs" \
        dpkg-buildpackage --host-arch arm64 --build=binary --no-sign --no-check-builddeps \
        >"$1/log" 2>&1) || die "$(tail -n 40 "$1/log")"
}
