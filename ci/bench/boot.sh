#!/usr/bin/env bash
# Times `pcmdimm run -- true` against the same guest with plain files in place of the module.
#
# Usage: ci/bench/boot.sh [ROUNDS [DIRECTORY]]
# DIRECTORY holds pcmdimm and examples/bare; without it, a release build is made.
set -euo pipefail
cd "$(dirname "$0")/../.."
rounds=${1:-5}
built=${2:-target/release}
(($# > 1)) || cargo build --release --locked -p pcmdimm --bin pcmdimm -p pcmdimm-guest --example bare

names=('the bare guest' 'pcmdimm run -- true' 'pcmdimm run --timing off -- true')
run_variant() {
    case $1 in
    0) "$built/examples/bare" true ;;
    1) "$built/pcmdimm" run -- true ;;
    2) "$built/pcmdimm" run --timing off -- true ;;
    esac
}

# The variants take turns, so that a change in the machine's load touches them alike.
times=('' '' '')
for ((round = 0; round < rounds; round++)); do
    for variant in 0 1 2; do
        start=$(date +%s%N)
        output=$(run_variant $variant 2>&1 </dev/null) || { echo "$output" >&2 && exit 1; }
        times[variant]+="$(($(date +%s%N) - start))"$'\n'
    done
done

print_median() { printf %s "$1" | sort -n | sed -n "$((rounds / 2 + 1))p"; }
echo "| Command | Median of $rounds | Against the bare guest |"
echo '|---|---|---|'
for variant in 0 1 2; do
    awk -v name="${names[variant]}" -v ns="$(print_median "${times[variant]}")" -v bare="$(print_median "${times[0]}")" \
        'BEGIN { printf "| %s | %.2f s | %.2f |\n", name, ns / 1e9, ns / bare }'
done
