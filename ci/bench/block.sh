#!/usr/bin/env bash
# The block interface: IOPS beside qemu-storage-daemon, lateness, and the CPU time of an idle module.
# Usage: ci/bench/block.sh [PATH OF qemu-storage-daemon]
# DIRECTORY is where the files of both go: /dev/shm by default.
# Needs jq and two free cores, and takes about a minute after the build.
set -euo pipefail
cd "$(dirname "$0")/../.."

peer=${1:-qemu-storage-daemon}
rounds=${ROUNDS:-3}
readonly SPAN_MIB=256

cargo build --quiet --release --locked -p pcmdimm --bin pcmdimm --example block_load
bin=${CARGO_TARGET_DIR:-target}/release
dir=$(mktemp -d -p "${DIRECTORY:-/dev/shm}")
trap 'jobs -p | xargs -r kill; wait; rm -rf "$dir"' EXIT

# start_server NAME COMMAND...: runs a server that listens on $dir/NAME, and sets $server.
start_server() {
    "${@:2}" >/dev/null 2>"$dir/$1.log" &
    server=$!
    until [[ -S $dir/$1 ]]; do
        kill -0 $server 2>/dev/null || { cat "$dir/$1.log" >&2; exit 1; }
        sleep 0.05
    done
}
start_pcmdimm() { start_server "$1" "$bin/pcmdimm" serve --socket-path "$dir/$1" "${@:2}"; }
run_client() { "$bin/examples/block_load" "$dir/$1" --span $SPAN_MIB "${@:2}"; }
print_median() { sort -n | sed -n "$(((rounds + 1) / 2))p"; }
stop_server() { kill "$server" && wait "$server"; }

measure_throughput() {
    truncate -s 1G "$dir/peer.img"
    start_server peer "$peer" --object iothread,id=io \
        --blockdev "file,node-name=disk,filename=$dir/peer.img,aio=io_uring" \
        --export "vhost-user-blk,id=e,node-name=disk,writable=on,iothread=io,addr.type=unix,addr.path=$dir/peer"
    start_pcmdimm ours --timing off
    start_pcmdimm imaged --timing off --image "$dir/module.img"
    local name case round
    for name in peer ours imaged; do run_client $name --fill --depth 32 >/dev/null; done

    echo "| 4 KiB random | Depth | qemu-storage-daemon, IOPS | pcmdimm, IOPS | Ratio | With an image, IOPS | Ratio |"
    echo "|---|--:|--:|--:|--:|--:|--:|"
    for case in read:1 read:32 write:1 write:32; do
        local options=(--depth "${case#*:}" --seconds 0.7)
        [[ $case == read:* ]] || options+=(--write)
        for ((round = 0; round < rounds; round++)); do
            for name in peer ours imaged; do run_client $name "${options[@]}" >>"$dir/$name.$case"; done
        done
        for name in peer ours imaged; do print_median <"$dir/$name.$case" | cut -d' ' -f1; done | xargs |
            awk -v kind="${case%:*}" -v depth="${case#*:}" \
                '{ printf "| %s | %d | %d | %d | %.2f | %d | %.2f |\n", kind, depth, $1, $2, $2 / $1, $3, $3 / $1 }'
    done
}

measure_lateness() {
    echo "| Depth 1, timing on | Modelled p50, ns | Client's least, ns | Client's p50, ns | Late p50, ns | Late p99, ns |"
    echo "|---|--:|--:|--:|--:|--:|"
    print_lateness_row "simple, 20 us read" read --profile simple --set media.read_latency=20us
    print_lateness_row "simple, 20 us write" write --profile simple --set media.write_latency=20us
    print_lateness_row "simple, 2 ms read" read --profile simple --set media.read_latency=2ms
    print_lateness_row "hybrid, read" read
    print_lateness_row "hybrid, write" write
}

# print_lateness_row LABEL read|write DEVICE...
print_lateness_row() {
    local options=() p50 least
    [[ $2 == read ]] || options+=(--write)
    start_pcmdimm timed --stats "$dir/stats.json" "${@:3}"
    read -r _ p50 least < <(run_client timed --seconds 2 "${options[@]}")
    stop_server
    jq -r --arg name "$1" --arg kind "$2" --argjson p50 "$p50" --argjson least "$least" \
        '[.requests[$kind].latency_ns.p50, $least, $p50, .emulator.late_ns.p50, .emulator.late_ns.p99]
         | "| \($name) | \(map(round | tostring) | join(" | ")) |"' "$dir/stats.json"
}

measure_idle_cpu() {
    start_pcmdimm idle
    run_client idle --write --seconds 0.2 >/dev/null
    read_cpu_ns() { cat "/proc/$server"/task/*/schedstat | awk '{ sum += $1 } END { printf "%.0f", sum }'; }
    local before
    before=$(read_cpu_ns)
    sleep 3
    echo "| Idle for 3 s after writes | Share of a core |"
    echo "|---|--:|"
    awk -v ns=$(($(read_cpu_ns) - before)) 'BEGIN { printf "| hybrid | %.4f%% |\n", ns / 3e7 }'
}

measure_throughput
echo
measure_lateness
echo
measure_idle_cpu
