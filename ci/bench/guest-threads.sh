#!/usr/bin/env bash
# Measures what vCPUs, far misses and a busy host add to the host's time.
#
# Usage: ci/bench/guest-threads.sh [DIRECTORY]
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"

readonly OPERATION_COUNT=400000
optane=(run --profile optane --pmem devdax)

# Prints the quotient of two numbers.
divide() {
    awk -v dividend="$1" -v divisor="$2" 'BEGIN { printf "%.2f", dividend / divisor }'
}

echo '| vCPUs | Hash table | Against one | Computing | Against one |'
echo '|--:|--:|--:|--:|--:|'
for count in 1 4 8; do
    workloads="./table /dev/dax0.0 $count $OPERATION_COUNT
./clock $(printf "work:$count %.0s" $(seq $((8 / count))))"
    mapfile -t times < <(measure_host_ms "$workloads" run_pcmdimm "${optane[@]}" --cpus "$count" --)
    ((count > 1)) || single_times=("${times[@]}")
    echo "| $count | ${times[0]} ms | $(divide "${times[0]}" "${single_times[0]}") |" \
        "${times[1]} ms | $(divide "${times[1]}" "${single_times[1]}") |"
done

table="./table /dev/dax0.0 1 $OPERATION_COUNT"
plain_ms=$(measure_host_ms "truncate -s 256M /mnt/pmem/table; ${table/dev\/dax0.0/mnt/pmem/table}" "$built/examples/bare")
measure_host_ms "$table" run_pcmdimm "${optane[@]}" --record table.trace -- >/dev/null
start=$(date +%s%N)
run_pcmdimm replay table.trace --profile optane >/dev/null
replay_ms=$((($(date +%s%N) - start) / 1000000))
echo
echo "The table takes plain QEMU $plain_ms ms, and its replay $replay_ms ms. Beyond plain QEMU, the guest" \
    "takes $(divide $((single_times[0] - plain_ms)) "$replay_ms") times as long as the replay."

loop_ids=()
for _ in 1 2; do
    while :; do :; done &
    loop_ids+=($!)
done
trap 'kill "${loop_ids[@]}"; rm -rf "$work"' EXIT
busy_ms=$(measure_host_ms "$table" run_pcmdimm "${optane[@]}" --)
echo "Beside two busy loops it takes $(divide "$busy_ms" "${single_times[0]}") times as long."
