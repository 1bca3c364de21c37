#!/usr/bin/env bash
# Measures the optane profile from inside a guest, beside the real module.
#
# Usage: ci/bench/guest-optane.sh [DIRECTORY]
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"

# Runs the points of one kind of guest, each of which is a test and the real module's figure.
measure_points() {
    local tests
    tests=$(awk -v kind="$1" '$1 == kind { print $2 }' "$root/guest-tests/probe/optane.txt")
    # shellcheck disable=SC2086 # Each test is a word.
    run_pcmdimm run --profile optane --pmem devdax "${@:3}" -- $2 $tests | awk '{ print $1, $NF }' >measured
    awk -v kind="$1" 'NR == FNR { ours[$1] = $2; next } $1 == kind { print kind, $2, $3, ours[$2] }' \
        measured "$root/guest-tests/probe/optane.txt"
}

echo '| Guest | Test | Real module | pcmdimm | Error |'
echo '|---|---|--:|--:|--:|'
{
    measure_points one ./yang
    measure_points six ./yang --set channels=6
    measure_points threads ./yang --cpus 8
    measure_points curve './probe -n 32768'
} | awk '{
    error = 100 * ($4 / $3 - 1)
    sum[$1 == "curve"] += error < 0 ? -error : error
    count[$1 == "curve"]++
    printf "| %s | `%s` | %s | %.3g | %+.0f%% |\n", $1, $2, $3, $4, error
} END { printf "\nMean error: %.1f%% on the curve, and %.1f%% elsewhere.\n", sum[1] / count[1], sum[0] / count[0] }'
