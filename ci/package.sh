#!/usr/bin/env bash
# Packages the workspace, installs pcmdimm from those crates alone and offline, and boots a guest
# with it.
#
# Usage: ci/package.sh [TARGET_DIRECTORY]     (default: a new one, in which everything is compiled)
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
target=$(realpath -m "${1:-$scratch/target}")
cd "$(dirname "$0")/.."

cargo fetch --locked
cargo package --quiet --workspace --exclude pcmdimm-validation --locked --no-verify --allow-dirty \
    --target-dir "$scratch/packaged"

# The patches stand in for a registry. They are in a file, so that the build scripts' cargo sees them.
cd "$scratch"
mkdir .cargo crates
echo '[patch.crates-io]' >.cargo/config.toml
for crate in packaged/package/*.crate; do
    name=$(basename "${crate%-[0-9]*}")
    mkdir "crates/$name"
    tar -xzf "$crate" -C "crates/$name" --strip-components=1
    [[ $name == pcmdimm ]] || echo "$name.path = 'crates/$name'" >>.cargo/config.toml
done

export CARGO_NET_OFFLINE=true CARGO_PROFILE_DEV_DEBUG=false
# This enters the patches in the packaged lock file, and keeps its other versions.
cargo update --quiet --workspace --manifest-path crates/pcmdimm/Cargo.toml
cargo install --locked --debug --path crates/pcmdimm --root installed --target-dir "$target"
rm -r crates packaged

timeout 300 installed/bin/pcmdimm run -- true </dev/null
echo "package: pcmdimm installs from its crates, and runs a guest"
