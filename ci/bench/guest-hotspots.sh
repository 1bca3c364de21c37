#!/usr/bin/env bash
# What --hotspots and --fast-forward do to the host's time, for the whole command, boot and names included.
#
# Usage: ci/bench/guest-hotspots.sh [DIRECTORY]
# It needs sqlite3.
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"

# Prints the host's milliseconds and the guest's nanoseconds.
measure_both_times() {
    local start
    start=$(date +%s%N)
    run_pcmdimm run "$@" >/dev/null
    echo -n " $((($(date +%s%N) - start) / 1000000)) $(get_statistic elapsed_ns)"
}

# The two take turns, three times, and the least host time of each counts.
print_row() {
    for _ in 1 2 3; do echo "$(measure_both_times "${@:2}")$(measure_both_times --hotspots "${@:2}")"; done | awk -v name="$1" '
        NR == 1 || $1 < plain { plain = $1 }
        NR == 1 || $3 < hot { hot = $3 }
        { guest += $2; hot_guest += $4 }
        END { printf "| %s | %.1f | %.1f | %.2f | %.3f |\n", name, plain / 1e3, hot / 1e3, hot / plain, hot_guest / guest }'
}

echo "| Workload | Host's seconds | With --hotspots | Ratio | Ratio of the guest's times |"
echo '|---|--:|--:|--:|--:|'
print_row PMDK -- ./bank /mnt/pmem/pool 50000
print_row PMDK,flat --set cpu.model=flat -- ./bank /mnt/pmem/pool 50000
print_row SQLite,main --pmem main -- sqlite3 :memory: \
    'with recursive n(i) as (select 1 union all select i + 1 from n where i < 200000) select sum(i) from n'

echo
for option in --fast-forward --timing=off; do
    echo "$option: $(measure_host_ms './bank /mnt/pmem/pool 50000' run_pcmdimm run "$option" --) ms"
done
