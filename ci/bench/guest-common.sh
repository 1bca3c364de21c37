# shellcheck shell=bash
# Shared by the benchmarks that measure from inside a guest. Source it with the script's arguments.
#
# The first argument is a directory that holds pcmdimm and examples/bare; without it, a release
# build is made. The script goes on in an empty directory, with the guest's programs built.
set -euo pipefail
root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
(($# > 0)) || (cd "$root" && cargo build --release --locked -p pcmdimm --bin pcmdimm -p pcmdimm-guest --example bare)
built=$(realpath "${1:-$root/target/release}")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
make -s -C "$root/guest-tests/probe" OUT="$work"
make -s -C "$root/guest-tests/pmdk" OUT="$work"

# Runs pcmdimm with its statistics in stats.json, and shows its standard error only if it fails.
run_pcmdimm() {
    "$built/pcmdimm" "$1" --stats stats.json "${@:2}" </dev/null 2>errors || { cat errors >&2 && return 1; }
}

# The first number that stats.json has under this name.
get_statistic() {
    grep -m 1 -oP "\"$1\": *\\K[0-9.e+]+" stats.json
}

# Prints the host's milliseconds for each line of a script in one guest, without the boot. The other
# arguments start the guest.
measure_host_ms() {
    local script=echo line start end
    while read -r line; do
        script+="; { $line; } >/dev/null; echo"
    done <<<"$1"
    "${@:2}" sh -ec "$script" </dev/null | {
        read -r
        start=$(date +%s%N)
        while read -r; do
            end=$(date +%s%N)
            echo $(((end - start) / 1000000))
            start=$end
        done
    }
}
