#!/usr/bin/env bash
# Measures what a timed guest costs the host: a slow module against a fast one, and a sleep.
#
# Usage: ci/bench/guest-host-time.sh [DIRECTORY]
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"

echo '| Workload | dram: guest, host | pram: guest, host | Host time, pram over dram |'
echo '|---|---|---|---|'
compare_profiles() {
    rm -f dram pram
    # The two take turns, so that a change in the machine's load affects them equally.
    for profile in dram pram dram pram; do
        echo "$(measure_host_ms "$2" run_pcmdimm run --profile $profile --set cpu.model=flat "${@:3}" --) $(get_statistic elapsed_ns)" >>$profile
    done
    paste dram pram | awk -v name="$1" '{ for (i = 1; i <= 4; i++) sum[i] += $i / 2 } END {
        printf "| %s | %.0f ms, %.2f s | %.0f ms, %.2f s | %.2f |\n", name,
            sum[2] / 1e6, sum[1] / 1e3, sum[4] / 1e6, sum[3] / 1e3, sum[3] / sum[1]
    }'
}
compare_profiles '20,000 libpmemobj transactions' './bank /mnt/pmem/pool 20000'
compare_profiles '500,000 persists' './probe -n 500000 persist@/dev/dax0.0' --pmem devdax

echo
echo "A sleep of 10 s took $(measure_host_ms 'sleep 10' run_pcmdimm run --) ms of the host's time."
