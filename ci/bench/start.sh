#!/usr/bin/env bash
# How long a module takes to start, serve one write and stop, and the memory that this takes.
# Usage: ci/bench/start.sh [PCMDIMM]. Needs GNU time.
set -euo pipefail

pcmdimm=$(realpath "${1:-$(dirname "$0")/../../target/release/pcmdimm}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
echo 'P 0' > one.trace

# Prints a row: the label, then seconds and resident megabytes of a replay with the other arguments.
measure_run() {
    env time -o usage -f '%e %M' "$pcmdimm" replay one.trace "${@:2}" >output 2>&1 || {
        cat output >&2
        exit 1
    }
    awk -v label="$1" '{ printf "| %s | %.2f | %.0f |\n", label, $1, $2 * 1024 / 1e6 }' usage
}

echo '| Module | Seconds | Resident MB |'
echo '|---|---|---|'
for size in 1GiB 1TiB; do
    measure_run "$size, temporary" --set "far.size=$size"
    measure_run "$size, new image" --set "far.size=$size" --image "$size.img"
done
head -c 1G /dev/urandom | "$pcmdimm" image import 1TiB.img - --region far 2>output
measure_run "1TiB, image that holds 1 GiB" --image 1TiB.img
