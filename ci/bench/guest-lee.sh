#!/usr/bin/env bash
# Repeats the study of Lee et al. (ISCA 2009): four-thread programs, with their heaps in each memory.
#
# Usage: ci/bench/guest-lee.sh COMMAND...
# Each command is a program's full path and its arguments, as one word. docs/validation.md lists them.
# BUILT may name a directory that holds pcmdimm; without it, a release build is made.
commands=("$@")
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" ${BUILT:+"$BUILT"}
cc -O2 -fno-builtin -shared -fPIC -o far-heap.so "$root/guest-tests/programs/far-heap.c"

# Prints a command's time and the module's energy.
measure_run() {
    echo "profile = \"$2\"" | cat - "$root/guest-tests/programs/lee.toml" >lee.toml
    # shellcheck disable=SC2086 # The command is split into words.
    run_pcmdimm run --config lee.toml --cpus 4 --pmem devdax "${@:3}" -- \
        env OMP_NUM_THREADS=4 LD_PRELOAD=./far-heap.so $1 >/dev/null
    jq -r '"\(.elapsed_ns) \(.energy_pj.total)"' stats.json
}

echo '| Program | On DRAM, ms | 1 x 2 KiB, delay | 1 x 2 KiB, energy | 4 x 512 B, delay | 4 x 512 B, energy |'
echo '|---|--:|--:|--:|--:|--:|'
for command in "${commands[@]}"; do
    dram=$(measure_run "$command" dram)
    wide=$(measure_run "$command" pcm-ddr)
    narrow=$(measure_run "$command" pcm-buffered --set media.partial_writes=none)
    echo "$(basename "${command%% *}") $dram $wide $narrow"
done | awk '{
    printf "| %s | %.0f |", $1, $2 / 1e6
    for (i = 4; i <= 7; i++) {
        sum[i] += ratio = $i / $(2 + i % 2)
        printf " %.2f |", ratio
    }
    print ""
} END { printf "| Mean | | %.2f | %.2f | %.2f | %.2f |\n", sum[4] / NR, sum[5] / NR, sum[6] / NR, sum[7] / NR }'
