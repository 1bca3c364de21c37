# shellcheck shell=bash
# What the replay benchmarks share: the binary, a temporary directory, traces and a timer.

shopt -s inherit_errexit
if [[ -z $pcmdimm ]]; then
    root=$(dirname "${BASH_SOURCE[0]}")/../..
    (cd "$root" && cargo build --release --locked -p pcmdimm)
    pcmdimm=${CARGO_TARGET_DIR:-$root/target}/release/pcmdimm
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# print_trace random|sequential COUNT: lines over 256 MiB in Ramulator 2's format, a third writes.
print_trace() {
    awk -v pattern="$1" -v count="$2" 'BEGIN {
        srand(1)
        lines = 256 * 1024 * 1024 / 64
        for (i = 0; i < count; i++) {
            line = pattern == "random" ? int(rand() * lines) % lines : i % lines
            printf "%s 0x%x\n", (rand() < 1 / 3 ? "ST" : "LD"), line * 64
        }
    }'
}

# measure_ns COMMAND...: how long it takes. Its output is shown only if it fails.
measure_ns() {
    local start=${EPOCHREALTIME//[!0-9]/}
    "$@" >"$scratch/output" 2>&1 || { cat "$scratch/output" >&2 && return 1; }
    echo $(((${EPOCHREALTIME//[!0-9]/} - start) * 1000))
}

# measure_median_ns ROUNDS COMMAND...: the same, of several runs.
measure_median_ns() {
    local round
    for ((round = 0; round < $1; round++)); do
        measure_ns "${@:2}"
    done | sort -n | sed -n "$(($1 / 2 + 1))p"
}
