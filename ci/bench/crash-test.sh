#!/usr/bin/env bash
# Times `pcmdimm crash-test` on each program of guest-tests/crash, as it runs by default and in a
# guest alone. It fails unless the host and the guest fail the same images. It needs jq.
#
# Usage: ci/bench/crash-test.sh [IMAGES [BINARY [PROGRAM...]]]
# Without BINARY, a release build is made.
set -euo pipefail
cd "$(dirname "$0")/../.."
images=${1:-200}
(($# > 1)) || cargo build --release --locked -p pcmdimm
pcmdimm=$(realpath "${2:-target/release/pcmdimm}")
programs=("${@:3}")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
make -s -C guest-tests/crash OUT="$work"
cd "$work"
(($# > 2)) || programs=(*)

# Checks the recording in one place, and prints the images a second.
check_on() {
    "$pcmdimm" crash-test --recording "$recording" --max-images "$images" --recoveries 0 --check-on "$1" \
        --check "./$program check /mnt/pmem/data" --json "$1.json" >log 2>&1 || (($? == 1)) || cat log >&2
    sed -n 's/.* at \([0-9.]*\) images a second.*/\1/p' log
}

echo '| Program | Images | Failed | Images a second | In a guest alone | Ratio |'
echo '|---|--:|--:|--:|--:|--:|'
for program in "${programs[@]}"; do
    recording=$("$pcmdimm" crash-test --max-images 0 --setup "./$program setup /mnt/pmem/data" \
        --run "./$program run /mnt/pmem/data" 2>/dev/null)
    rm -f ./*.json
    check_on host >/dev/null
    rates=$(check_on auto; check_on guest)
    jq -es '.[0].failed == .[1].failed' host.json guest.json >/dev/null ||
        { echo "$program: the host and the guest differ" >&2 && exit 1; }
    echo "$program $(jq -r '"\(.checked) \(.failed | length)"' guest.json) ${rates/$'\n'/ }" |
        awk '{ printf "| %s | %d | %d | %.1f | %.1f | %.1f |\n", $1, $2, $3, $4, $5, $4 / $5 }'
done
