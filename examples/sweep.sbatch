#!/usr/bin/env bash
# A sweep as a Slurm array job: each task does one shard, on the cores that it is given.
#
#   sbatch --array=1-16 examples/sweep.sbatch TRACE --vary KEY=VALUE,... --out DIR
#
# The arguments are those of `pcmdimm sweep`. All nodes must see the traces, DIR and the binary,
# which is $PCMDIMM or else pcmdimm on the PATH. The last task to finish writes DIR/results.csv
# and DIR/report.html. After a time limit or a lost node, submit the same line again: finished
# runs are kept.
#
#SBATCH --job-name=pcmdimm-sweep
#SBATCH --array=1-4
#SBATCH --ntasks=1
#SBATCH --requeue
set -euo pipefail

first=${SLURM_ARRAY_TASK_MIN:?submit this with sbatch}
count=$((SLURM_ARRAY_TASK_MAX - first + 1))
if ((count != SLURM_ARRAY_TASK_COUNT)); then
    echo "The array must be one unbroken range, such as --array=1-16." >&2
    exit 2
fi
jobs=${SLURM_CPUS_PER_TASK:-1}
# A guest takes two cores.
[[ " $* " != *" -- "* ]] || jobs=$(((jobs + 1) / 2))
exec "${PCMDIMM:-pcmdimm}" sweep --shard "$((SLURM_ARRAY_TASK_ID - first + 1))/$count" \
    --jobs "$jobs" "$@"
