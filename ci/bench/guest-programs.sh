#!/usr/bin/env bash
# Calibrates the core to this host, and compares real programs' times in a guest with their native ones.
#
# Usage: ci/bench/guest-programs.sh [DIRECTORY]
# It needs the programs of guest-tests/programs/time.sh.
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"
programs=$root/guest-tests/programs
"$programs/inputs.sh"

# A shared host's speed drifts, so the native runs come before and after the calibration.
for _ in 1 2; do "$programs/time.sh" 3; done >native
"$built/pcmdimm" calibrate >host.toml
for _ in 1 2; do "$programs/time.sh" 3; done >>native
run_pcmdimm run --config host.toml -- "$programs/time.sh" 1 >guest

echo '| Program | Native, mean ms | Guest, ms | Error |'
echo '|---|--:|--:|--:|'
awk 'NR == FNR { total[$1] += $2; runs[$1]++; next } {
    native = total[$1] / runs[$1]
    error = 100 * ($2 / native - 1)
    printf "| %s | %.1f | %.1f | %+.0f%% |\n", $1, native / 1000, $2 / 1000, error
    error = error < 0 ? -error : error
    sum += error
    worst = error > worst ? error : worst
} END { printf "\nThe mean error is %.1f%%, and the worst %.0f%%.\n", sum / FNR, worst }' native guest
