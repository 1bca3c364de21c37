#!/usr/bin/env bash
# A guest verifies data through both interfaces while cache modes change and wear levelling moves it.
# Fails on any error, or if the module's memory keeps growing.
# Usage: ci/soak.sh [SECONDS [OPTION OF pcmdimm run]...]
# Needs jq. PCMDIMM names the binary; without it, a release build is made.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=${1:-1200}
job=$PWD/guest-tests/fio/soak.fio
if [[ ! ${PCMDIMM:-} ]]; then
    cargo build --quiet --release --locked -p pcmdimm
    PCMDIMM=${CARGO_TARGET_DIR:-target}/release/pcmdimm
fi
PCMDIMM=$(realpath "$PCMDIMM")
dir=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$dir"' EXIT
cd "$dir"

fail() {
    echo "soak: $*" >&2
    tail -n 20 fio.log run.log >&2
    exit 1
}

# The guest reads far memory from the CPU's view, so its own checks cannot show that the module
# kept the bytes. A second boot does, from the image alone.
readonly CHECKSUMS='cksum </mnt/pmem/soak.data; head -c 1M /dev/vda | cksum'

# Near memory is smaller than the data, and blocks are hot after a few writes.
"$PCMDIMM" run --image module.img --control control --stats stats.json \
    --set far.size=64MiB --set block.size=16MiB --set near.size=512KiB --set wear.swap_after=8 \
    --set image.cache_size=8MiB --set image.journal_size=4MiB "${@:2}" -- sh -c "
        until [ -e enough ]; do
            echo >>rounds
            SEED=\$(wc -l <rounds) fio --output=fio.log \"\$0\" || exit
        done
        { $CHECKSUMS; } >before" "$job" </dev/null 2>run.log &
module=$!

until [[ -e rounds ]]; do
    kill -0 $module 2>/dev/null || fail "the guest did not start"
    sleep 1
done
modes=(write-back bypass read-cache-write-bypass read-cache-write-through)
for ((end = SECONDS + seconds; SECONDS < end; )); do
    # The first 16 MiB of far memory, the start of the block region, or everything.
    ranges=("0 16MiB" "64MiB 512KiB" "64MiB 1MiB" "0 80MiB")
    read -r start size <<<"${ranges[RANDOM % ${#ranges[@]}]}"
    "$PCMDIMM" ctl --control control mode "${modes[RANDOM % ${#modes[@]}]}" \
        --start "$start" --size "$size" >/dev/null || fail "the run ended early"
    awk '$1 == "RssAnon:" { print $2 }' "/proc/$module/status" >>resident
    sleep 0.5
done
touch enough
wait $module || fail "the run failed"

"$PCMDIMM" image check module.img >/dev/null || fail "the image is damaged"
"$PCMDIMM" run --image module.img --timing off -- sh -c "$CHECKSUMS" >after 2>>run.log </dev/null ||
    fail "the second boot failed"
cmp -s before after || fail "the image does not hold what the guest last saw"

# The first quarter of the run fills the caches.
read -r middle last < <(awk '{ kib[NR] = $1 } END {
    for (i = 1; i <= NR; i++) { quarter = int((i - 1) * 4 / NR); if (kib[i] > peak[quarter]) peak[quarter] = kib[i] }
    print peak[1], peak[3] }' resident)
jq -r --arg seconds "$seconds" --arg rounds "$(wc -l <rounds)" --arg memory "$middle | $last" '
    "| Seconds | Rounds | MiB written | Mode changes | Blocks moved | Uncorrectable | Peak KiB, 2nd quarter | 4th quarter |",
    "|--:|--:|--:|--:|--:|--:|--:|--:|",
    "| \($seconds) | \($rounds) | \(.requests.write.bytes / 1048576 | floor) | \(.near.mode_changes) | \(.wear.moves) | \(.errors.uncorrectable) | \($memory) |"
' stats.json
jq -e '.wear.moves > 0 and .near.mode_changes > 0 and .errors.uncorrectable == 0' stats.json >/dev/null ||
    fail "there were errors, or no block was moved; a longer run moves some"
(($(wc -l <rounds) >= 8)) || fail "under 8 rounds are too few to judge memory by; run for longer"
((last <= middle + middle / 10)) || fail "memory grew by over a tenth"
