#!/usr/bin/env bash
# Takes a fresh Debian 12 or 13 to a running guest: installs what is missing, builds, runs the demo.
set -euo pipefail
cd "$(dirname "$0")/.."

print_usage() {
    cat <<END
Usage: $0 [--install-only | --install-for-tests]

Installs what is missing (QEMU, fio, PMDK, ndctl, Rust, and a guest kernel that is
unpacked into a cache), builds pcmdimm, and runs fio and a PMDK program in a guest.
It uses root or sudo only when a package is missing.

  --install-only       stop before the build
  --install-for-tests  the same, with what only the tests need
END
}

readonly QEMU_VERSION=9
RUST_VERSION=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
readonly RUST_VERSION
packages=(
    e2fsprogs kmod xz-utils zstd                  # the guest's boot
    fio ndctl daxctl numactl pmdk-tools           # workloads
    bubblewrap                                    # crash tests' checkers on the host
    gcc libc6-dev make libpmem-dev libpmemobj-dev # linking, and the programs in guest-tests
)
readonly TEST_PACKAGES=(
    busybox-static chromium fonts-dejavu-core git jq libvirt-clients libxml2-utils shellcheck valgrind
    debian-archive-keyring util-linux # newest-qemu.sh
)

log_step() { printf '==> %s\n' "$*" >&2; }

fail() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

run_as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "this needs root, and there is no sudo. Run as root: $PWD/qemu-scripts/${0##*/} ${mode:---install-only}"
    fi
}

is_version_at_least() { [[ -n $1 ]] && dpkg --compare-versions "$1" ge "$2"; }

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

lists_are_fresh=false
refresh_lists() {
    $lists_are_fresh && return
    # One dead third-party source must not stop us; a package that is out of reach fails later.
    run_as_root apt-get -qq update || log_step "Some package lists could not be refreshed"
    lists_are_fresh=true
}

install() {
    refresh_lists
    log_step "Installing $*"
    run_as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends install "$@" >/dev/null
}

# Prints the upstream version of package $1 in suite $2, or of apt's own choice.
get_candidate_version() {
    LC_ALL=C apt-cache --no-all-versions show "$1${2:+/$2}" 2>/dev/null |
        sed -n 's/^Version: \([0-9]*:\)\?//p' || true
}

# Prints the mirror of suite $1. apt reads its own sources, so their format does not matter.
find_mirror() {
    # shellcheck disable=SC2016 # The fields are apt's.
    apt-get indextargets --format '$(REPO_URI)' "Codename: $1" 'Identifier: Packages' \
        'Origin: Debian' 'Component: main' | sed -n 1p
}

enable_backports() {
    # shellcheck disable=SC2016 # The field is apt's.
    [[ -n $(apt-get indextargets --format '$(REPO_URI)' "Codename: $backports") ]] && return
    local mirror file=/etc/apt/sources.list.d/$backports.sources
    mirror=$(find_mirror "$codename")
    [[ -n $mirror ]] || fail "apt has no source for Debian $codename to take $backports from"
    log_step "Adding $backports in $file"
    printf '%s\n' 'Types: deb' "URIs: $mirror" "Suites: $backports" 'Components: main' \
        'Signed-By: /usr/share/keyrings/debian-archive-keyring.gpg' | run_as_root tee "$file" >/dev/null
    lists_are_fresh=false
    refresh_lists
}

install_packages() {
    local package missing=()
    for package in "${packages[@]}"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]} == 0)) || install "${missing[@]}"
}

qemu_is_usable() {
    is_version_at_least "$(qemu-system-x86_64 --version 2>/dev/null | sed -n '1s/.*version \([0-9.]*\).*/\1/p')" $QEMU_VERSION
}

install_qemu() {
    qemu_is_usable && command -v qemu-img >/dev/null && return
    refresh_lists
    if is_version_at_least "$(get_candidate_version qemu-system-x86)" $QEMU_VERSION; then
        install qemu-system-x86 qemu-utils
    else
        enable_backports
        install -t "$backports" qemu-system-x86 qemu-utils
    fi
    hash -r
    qemu_is_usable || fail "$(command -v qemu-system-x86_64) is older than QEMU $QEMU_VERSION: take it off PATH"
}

rust_is_usable() {
    hash -r
    is_version_at_least "$(cargo --version 2>/dev/null | cut -d' ' -f2)" "$RUST_VERSION"
}

# An old default toolchain stays the default: the new one is chosen for this checkout alone.
install_rust_with_rustup() {
    log_step "Installing stable Rust with rustup, for $PWD"
    rustup toolchain install stable --profile minimal --component clippy,rustfmt --no-self-update
    rustup override set stable
}

install_rust() {
    rust_is_usable && return
    if ! command -v rustup >/dev/null; then
        refresh_lists
        if is_version_at_least "$(get_candidate_version cargo)" "$RUST_VERSION"; then
            install cargo rustfmt rust-clippy
        elif is_version_at_least "$(get_candidate_version cargo-web)" "$RUST_VERSION"; then
            install cargo-web rustfmt-web rust-web-clippy
        elif [[ -n $(get_candidate_version rustup) ]] && ! is_installed cargo; then
            install rustup
        else
            command -v curl >/dev/null || install curl ca-certificates
            log_step "Debian has no Rust $RUST_VERSION: installing rustup in ${CARGO_HOME:-$HOME/.cargo}"
            curl --proto =https -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain none
        fi
    fi
    rust_is_usable || install_rust_with_rustup
    rust_is_usable || fail "$(command -v cargo) is older than Rust $RUST_VERSION: take it off PATH"
}

install_nextest() {
    command -v cargo-nextest >/dev/null && return
    log_step "Installing cargo-nextest"
    cargo install --locked cargo-nextest
}

# pcmdimm looks in both places. What root fetches serves every user.
fetch_kernel() {
    local shared=/var/cache/pcmdimm/kernel target=${XDG_CACHE_HOME:-$HOME/.cache}/pcmdimm/kernel
    [[ -d $shared/boot || -d $target/boot ]] && return
    ((EUID != 0)) || target=$shared
    log_step "Unpacking a guest kernel into $target"
    crates/guest/scripts/fetch-kernel.sh "$target"
}

mode=$*
case $mode in
'' | --install-only) ;;
--install-for-tests) packages+=("${TEST_PACKAGES[@]}") ;;
-h | --help) print_usage && exit ;;
*) print_usage >&2 && exit 2 ;;
esac

command -v apt-get >/dev/null || fail "this script is for Debian; docs/install.md lists what other systems need"
[[ $(uname -m) == x86_64 ]] || fail "the guest runs the host's own programs, so the host must be x86-64"
codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
backports=$codename-backports
PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH

install_packages
install_qemu
install_rust
[[ $mode != --install-for-tests ]] || install_nextest
fetch_kernel
[[ $mode == --install-* ]] && exit

log_step "Building pcmdimm"
cargo build --release --locked -p pcmdimm
make -s -C guest-tests/pmdk
log_step "Booting a guest on the module"
exec "${CARGO_TARGET_DIR:-target}/release/pcmdimm" run -- guest-tests/demo.sh
