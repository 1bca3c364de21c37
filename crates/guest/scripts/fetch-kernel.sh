#!/bin/sh
# Unpacks Debian's or Ubuntu's kernel and its modules into DIRECTORY, for guests. Installs nothing,
# needs no root.
#
# Usage: fetch-kernel.sh DIRECTORY
set -eu
PATH=$PATH:/usr/sbin:/sbin
export LC_ALL=C
umask 022

fail() {
    echo "$1" >&2
    exit 1
}

for tool in apt-get dpkg-deb; do
    command -v $tool >/dev/null || fail "$tool is missing: a kernel can only be fetched on Debian or Ubuntu"
done
command -v depmod >/dev/null || fail "depmod is missing: sudo apt-get install kmod"

mkdir -p "$(dirname "$1")"
target=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
work=$(mktemp -d "$target.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$work"
cd "$work"

# Prints the versioned kernel packages on which the packages $1 depend. Other arguments go to apt.
list_kernel_dependencies() {
    names=$1
    shift
    # shellcheck disable=SC2086 # These are several names.
    apt-cache "$@" depends $names 2>/dev/null |
        sed -En 's/^ *Depends: (linux-(image|base|binary|modules|modules-extra)-[0-9].*)/\1/p'
}

# Downloads the image package that Debian's or Ubuntu's metapackage depends on, and its dependencies.
# Arguments go to apt. APT::Sandbox::User stops root's apt from switching to a user without write access.
download_packages() {
    packages=$(list_kernel_dependencies linux-image-amd64 "$@")
    [ -n "$packages" ] || packages=$(list_kernel_dependencies linux-image-generic "$@")
    [ -n "$packages" ] || return
    packages=$(printf '%s\n' "$packages" "$(list_kernel_dependencies "$packages" "$@")" | sort -u)
    rm -f ./*.deb
    # shellcheck disable=SC2086 # These are several names.
    apt-get "$@" -qq -o APT::Sandbox::User="$(id -un)" download $packages
}

if ! download_packages; then
    # The system's package lists are absent or stale, and only root can refresh them: use our own.
    mkdir -p lists/partial apt-cache
    set -- -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work/apt-cache"
    apt-get "$@" -qq -o APT::Sandbox::User="$(id -un)" update >/dev/null 2>update.log || true
    download_packages "$@" || fail "apt cannot download linux-image-amd64 or linux-image-generic: check its sources. $(cat update.log)"
fi

# Some packages put modules under lib, and some under usr/lib.
mkdir -p root/boot root/usr/lib/modules
ln -s usr/lib root/lib
for package in ./*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink --no-same-owner -C root
done
# Ubuntu's image has mode 0600, but every user must be able to read the system cache.
chmod -R a+rX root
release=$(ls root/lib/modules)
depmod -b root "$release"

# Prints the path of the kernel's file $1, which is in boot or among the modules.
find_kernel_file() {
    if [ -f "root/boot/$1-$release" ]; then
        echo "root/boot/$1-$release"
    else
        echo "root/lib/modules/$release/$1"
    fi
}
image=$(find_kernel_file vmlinuz)
[ -f "$image" ] || fail "the packages of Linux $release have no vmlinuz: name a kernel with --kernel"

# QEMU boots the vmlinux inside a bzImage directly, which spares every run the unpacking.
# The function prints the $2-byte unsigned field at offset $1 of the bzImage.
read_header_field() { od -An -tu"$2" -j$(($1)) -N"$2" "$image"; }
if grep -qs ^CONFIG_PVH=y "$(find_kernel_file config)"; then
    tail -c +$((($(read_header_field 0x1f1 1) + 1) * 512 + $(read_header_field 0x248 4) + 1)) "$image" |
        head -c $(($(read_header_field 0x24c 4) - 4)) >payload
    if xz -dc <payload >vmlinux 2>/dev/null || zstd -dc <payload >vmlinux 2>/dev/null; then
        mv vmlinux "root/boot/vmlinux-$release"
    fi
fi

# If a concurrent run finished first, the target already has the same kernel.
mv -T root "$target" 2>/dev/null || [ -d "$target/boot" ] || fail "cannot create $target"
