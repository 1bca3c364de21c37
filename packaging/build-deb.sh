#!/usr/bin/env bash
# Builds a Debian package: the binary (the plugin and the guest's agent are inside it), manual
# pages, completions, the docs and the example workloads. Prints the package's path.
#
# Usage: packaging/build-deb.sh [BINARY [OUTPUT_DIRECTORY]]     (default: a release build, target/)
set -euo pipefail
umask 022
source=$(realpath "$(dirname "$0")/..")
target=${CARGO_TARGET_DIR:-$source/target}
binary=${1:-$target/release/pcmdimm}
output=${2:-$target}
(($# > 0)) || (cd "$source" && cargo build --release --locked -p pcmdimm)

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
share=$root/usr/share
doc=$share/doc/pcmdimm

install -D -s "$binary" "$root/usr/bin/pcmdimm"
"$binary" man --out-dir "$share/man/man1"
gzip -9n "$share"/man/man1/*
"$binary" completions bash | install -D -m644 /dev/stdin "$share/bash-completion/completions/pcmdimm"
"$binary" completions zsh | install -D -m644 /dev/stdin "$share/zsh/vendor-completions/_pcmdimm"
"$binary" completions fish | install -D -m644 /dev/stdin "$share/fish/vendor_completions.d/pcmdimm.fish"
install -D -m644 "$source/include/pcmdimm.h" "$root/usr/include/pcmdimm.h"
install -D -m644 "$source/packaging/copyright" "$doc/copyright"
# All that the manual links to.
git -C "$source" ls-files -z README.md CHANGELOG.md 'LICENSE-*' docs examples guest-tests include \
    crates/plugin/COPYING 'crates/*/examples/own_*.rs' | tar -C "$source" --null -T- -c | tar -C "$doc" -x

version=$("$binary" --version | cut -d' ' -f2)
glibc=$(getconf GNU_LIBC_VERSION | cut -d' ' -f2)
install -D -m644 /dev/stdin "$root/DEBIAN/control" <<END
Package: pcmdimm
Version: $version
Architecture: amd64
Maintainer: ${DEBFULLNAME:-$(id -un)} <${DEBEMAIL:-$(id -un)@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: libc6 (>= $glibc), libgcc-s1, qemu-system-x86, e2fsprogs, kmod, xz-utils, zstd
Recommends: qemu-system-x86 (>= 1:9), bubblewrap, fio, pmdk-tools, ndctl
Suggests: libpmem-dev, libpmemobj-dev
Section: devel
Priority: optional
Description: emulated hybrid memory module for QEMU guests and traces
 Phase-change memory behind DRAM, with realistic timing, wear and power loss,
 which an unmodified Linux guest sees as persistent memory and as a disk.
END

package=$output/pcmdimm_${version}_amd64.deb
mkdir -p "$output"
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
echo "$package"
