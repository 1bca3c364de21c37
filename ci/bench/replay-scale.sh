#!/usr/bin/env bash
# Shows how replay's time grows with the length of a random trace.
#
# Usage: ci/bench/replay-scale.sh [PCMDIMM]
# PCMDIMM is the binary; without it, a release build is made.
set -euo pipefail
pcmdimm=${1:-}
# shellcheck source=ci/bench/replay-common.sh
source "$(dirname "$0")/replay-common.sh"

print_trace random 10000000 >"$scratch/long"
head -1000000 "$scratch/long" >"$scratch/short"

echo '| Profile | 1 million requests | 10 million | Ratio |'
echo '|---|---|---|---|'
for profile in pcm-buffered hybrid; do
    short=$(measure_median_ns 5 "$pcmdimm" replay --profile $profile "$scratch/short")
    long=$(measure_median_ns 3 "$pcmdimm" replay --profile $profile "$scratch/long")
    awk -v profile=$profile -v short="$short" -v long="$long" \
        'BEGIN { printf "| %s | %.3f s | %.2f s | %.1f |\n", profile, short / 1e9, long / 1e9, long / short }'
done
