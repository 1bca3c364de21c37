#!/usr/bin/env bash
# Measures the host's time for each model of the CPU, against the same guest on plain QEMU.
#
# Usage: [ROUND_COUNT=3] ci/bench/guest-speed.sh [DIRECTORY]
# It needs fio, and the programs of guest-tests/programs/time.sh.
# shellcheck source=ci/bench/guest-common.sh
source "$(dirname "$0")/guest-common.sh" "$@"
"$root/guest-tests/programs/inputs.sh"

fio='fio --name=job --filename=/dev/vda --direct=1 --rw=randread --bs=4k --ioengine=libaio --size=256M --thread --eta=never'
names='gzip, bzip2 and Python
50,000 libpmemobj transactions
fio, with one read
fio, 8,000 reads at depth 1
fio, 16,000 reads at depth 32'
workloads="$root/guest-tests/programs/time.sh 1 gzip bzip2 python
./bank /mnt/pmem/pool 50000
$fio --number_ios=1
$fio --number_ios=8000
$fio --number_ios=16000 --iodepth=32"

# The modes take turns, so that a change in the host's load affects them alike.
for _ in $(seq "${ROUND_COUNT:-3}"); do
    measure_host_ms "$workloads" "$built/examples/bare" >plain.ms
    measure_host_ms "$workloads" run_pcmdimm run --timing off -- >untimed.ms
    measure_host_ms "$workloads" run_pcmdimm run --set cpu.model=flat -- >flat.ms
    measure_host_ms "$workloads" run_pcmdimm run -- >out-of-order.ms
    paste <(echo "$names") plain.ms untimed.ms flat.ms out-of-order.ms
done >rounds.tsv

# shellcheck disable=SC2016
echo '| Workload | Plain QEMU | `--timing off` | Flat | Out of order |'
echo '|---|--:|--:|--:|--:|'
awk -F '\t' -v round_count="${ROUND_COUNT:-3}" '
    { names[NR] = $1; for (column = 2; column <= 5; column++) sum[$1, column] += $column }
    END {
        for (row = 1; row <= NR / round_count; row++) {
            printf "| %s | %.2f s |", names[row], sum[names[row], 2] / round_count / 1000
            for (column = 3; column <= 5; column++)
                printf " %.2f |", sum[names[row], column] / sum[names[row], 2]
            print ""
        }
    }' rounds.tsv
