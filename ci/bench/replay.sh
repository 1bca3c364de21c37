#!/usr/bin/env bash
# Times whole processes on a million-request text trace: pcmdimm, Ramulator 2.1 and DRAMsim3.
#
# Usage: ci/bench/replay.sh [-b PCMDIMM] [-r RAMULATOR] [-d DRAMSIM3 -c CONFIG]
#   PCMDIMM    the binary; without it, a release build is made
#   RAMULATOR  a program that runs Ramulator 2.1's LoadStoreTrace on the file that it is given
#   DRAMSIM3   dramsim3main, with CONFIG one of its .ini files
# A peer that is not named is left out.
set -euo pipefail

readonly REQUESTS=1000000 ROUNDS=7
pcmdimm='' ramulator='' dramsim3='' config=''
while getopts b:r:d:c: option; do
    case $option in
    b) pcmdimm=$OPTARG ;;
    r) ramulator=$OPTARG ;;
    d) dramsim3=$OPTARG ;;
    c) config=$OPTARG ;;
    *) exit 2 ;;
    esac
done
# shellcheck source=ci/bench/replay-common.sh
source "$(dirname "$0")/replay-common.sh"

# DRAMsim3 runs for a number of cycles, not to the end of its trace. A short run tells how many
# the trace needs, and the rate counts the requests that it really completed.
run_dramsim3() { "$dramsim3" "$config" -t "$scratch/dramsim3.trace" -o "$scratch" -c "$1"; }
count_dramsim3_requests() { awk '/^num_(reads|writes)_done/ { n += $3 } END { print n }' "$scratch/dramsim3.txt"; }
measure_dramsim3_rate() {
    awk '{ print $2, ($1 == "ST" ? "WRITE" : "READ"), 0 }' "$1" >"$scratch/dramsim3.trace"
    run_dramsim3 200000 >/dev/null
    local ns
    ns=$(measure_ns run_dramsim3 $((REQUESTS * 200000 / $(count_dramsim3_requests))))
    echo $(($(count_dramsim3_requests) * 1000000000 / ns))
}

print_row() {
    awk -v trace="$1" -v program="$2" -v rate="$3" -v peer="$4" 'BEGIN {
        printf "| %s | %s | %.3g | %s |\n", trace, program, rate / 1e6, peer ? sprintf("%.1f", rate / peer) : "" }'
}

echo '| Trace | Program | Million requests a second | Against the faster peer |'
echo '|---|---|---|---|'
for pattern in random sequential; do
    trace=$scratch/$pattern.trace
    print_trace $pattern $REQUESTS >"$trace"
    declare -A peers=()
    if [[ -n $ramulator ]]; then
        ns=$(measure_ns "$ramulator" "$trace")
        peers['Ramulator 2.1']=$((REQUESTS * 1000000000 / ns))
    fi
    [[ -z $dramsim3 ]] || peers[DRAMsim3]=$(measure_dramsim3_rate "$trace")
    fastest=$(printf '%s\n' 0 "${peers[@]}" | sort -n | tail -1)
    for peer in "${!peers[@]}"; do
        print_row $pattern "$peer" "${peers[$peer]}" "$fastest"
    done
    for profile in pcm-buffered hybrid; do
        ns=$(measure_median_ns $ROUNDS "$pcmdimm" replay --profile $profile "$trace")
        print_row $pattern "pcmdimm, $profile" $((REQUESTS * 1000000000 / ns)) "$fastest"
    done
done
