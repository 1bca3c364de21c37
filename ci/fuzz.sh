#!/usr/bin/env bash
# Runs the fuzz targets side by side, and prints a table of their executions.
# Usage: ci/fuzz.sh [SECONDS [TARGET]...]
# Needs a C++ compiler and `cargo install cargo-fuzz`; the stable toolchain will do. A failing input
# is kept in fuzz/artifacts/TARGET: run it with `cargo fuzz run --sanitizer none TARGET FILE`.
set -euo pipefail
cd "$(dirname "$0")/../fuzz"

seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)

for target in "${targets[@]}"; do
    cargo fuzz build "$target" --sanitizer none --debug-assertions --release --codegen-units 16 --strip-dead-code
done
bin=target/$(rustc -vV | sed -n 's/^host: //p')/release
TMPDIR=$(mktemp -d -p /dev/shm)
export TMPDIR
trap 'jobs -p | xargs -r kill; wait; rm -rf "$TMPDIR"' EXIT

declare -A process
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target" "artifacts/$target"
    [[ ! -d seeds/$target ]] || cp "seeds/$target"/* "corpus/$target"
    [[ $target != config ]] || cp ../crates/device/profiles/*.toml corpus/config
    nice -n 19 "$bin/$target" "corpus/$target" -artifact_prefix="artifacts/$target/" \
        -max_total_time="$seconds" -max_len=8192 -timeout=120 -print_final_stats=1 \
        >"artifacts/$target.log" 2>&1 &
    process[$target]=$!
done

status=0
echo "| Target | Executions | Edges | Result |"
echo "|---|--:|--:|---|"
for target in "${targets[@]}"; do
    result=passed
    wait "${process[$target]}" || { result="failed: see fuzz/artifacts/$target.log"; status=1; }
    awk -v target="$target" -v result="$result" '
        $3 == "cov:" { edges = $4 }
        /number_of_executed_units/ { runs = $2 }
        END { printf "| %s | %d | %d | %s |\n", target, runs, edges, result }' "artifacts/$target.log"
done
exit $status
