#!/usr/bin/env bash
# Runs SQLite in a guest whose only memory is the module: DRAM, PCM, and PCM behind near memory.
#
# Usage: ci/bench/guest-system-memory.sh [DIRECTORY]
# It needs sqlite3.
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"

print_row() {
    run_pcmdimm run --pmem main --set block.size=0 --set cpu.cache_size=4MiB "${@:2}" -- \
        sqlite3 :memory: ".read '$root/guest-tests/programs/table.sql'" >/dev/null
    echo "$1|$(get_statistic elapsed_ns)|$(get_statistic lifetime_years || true)"
}

echo '| Main memory | Time, ms | Slowdown | Lifetime, years |'
echo '|---|--:|--:|--:|'
{
    print_row DRAM --profile plain-dram
    print_row PCM --set near.size=0
    for size in 4MiB 16MiB 64MiB; do print_row "PCM behind $size" --set near.size=$size; done
} | awk -F '|' 'NR == 1 { dram = $2 } {
    printf "| %s | %.0f | %.2f | %s |\n", $1, $2 / 1e6, $2 / dram, NR == 1 ? "-" : sprintf("%.3g", $3)
}'
