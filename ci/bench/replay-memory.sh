#!/usr/bin/env bash
# Shows the peak memory of replay: for traces of growing length, and for scattered requests.
#
# Usage: ci/bench/replay-memory.sh [PCMDIMM]
# PCMDIMM is the binary; without it, a release build is made. Needs GNU time and jq.
set -euo pipefail
pcmdimm=${1:-}
# shellcheck source=ci/bench/replay-common.sh
source "$(dirname "$0")/replay-common.sh"

print_trace random 10000000 >"$scratch/trace"

echo '| Lines | Requests completed | Peak memory |'
echo '|---|---|---|'
for copies in 1 10; do
    for ((copy = 0; copy < copies; copy++)); do cat "$scratch/trace"; done |
        env time -f %M -o "$scratch/peak" "$pcmdimm" replay - --stats "$scratch/stats" >/dev/null
    completed=$(jq '.requests | .read.count + .write.count' "$scratch/stats")
    echo "| ${copies}0 million | $completed | $(($(<"$scratch/peak") * 1024 / 1000000)) MB |"
done

echo
echo '| Requests | Writes among them | Scattered over | Peak memory |'
echo '|---|---|---|---|'
for case in '500k 100% 256GiB' '500k 33% 256GiB' '100k 100% 1TiB' '1M 33% 128GiB'; do
    read -r count writes size <<<"$case"
    env time -f %M -o "$scratch/peak" "$pcmdimm" replay --set "far.size=$size" \
        --generate "random,count=$count,writes=$writes,footprint=$size" >/dev/null
    echo "| $count | $writes | $size | $(($(<"$scratch/peak") * 1024 / 1000000)) MB |"
done
