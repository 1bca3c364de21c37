#!/usr/bin/env bash
# Counts the instructions of whole replays of a million-request text trace, in all threads.
#
# Usage: ci/bench/replay-instructions.sh [PCMDIMM]
# PCMDIMM is the binary; without it, a release build is made. Needs Valgrind.
set -euo pipefail
pcmdimm=${1:-}
# shellcheck source=ci/bench/replay-common.sh
source "$(dirname "$0")/replay-common.sh"

readonly REQUESTS=1000000

echo '| Trace | Profile | Instructions a request |'
echo '|---|---|--:|'
for pattern in random sequential; do
    print_trace $pattern $REQUESTS >"$scratch/trace"
    for profile in pcm-buffered hybrid; do
        valgrind --quiet --tool=callgrind --callgrind-out-file="$scratch/counts" \
            "$pcmdimm" replay --profile $profile "$scratch/trace" >/dev/null
        echo "| $pattern | $profile | $(($(awk '/^summary:/ { print $2 }' "$scratch/counts") / REQUESTS)) |"
    done
done
