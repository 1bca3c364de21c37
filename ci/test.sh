#!/usr/bin/env bash
# Installs what is missing, then runs the lints and every test, guests included.
set -euo pipefail
cd "$(dirname "$0")/.."

qemu-scripts/quickstart.sh --install-for-tests
PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
# Each crate is built once, so incremental state would only cost time.
export CARGO_INCREMENTAL=0

# Runs two commands side by side, and shows the second's output after the first's.
run_in_parallel() {
    local log status=0
    log=$(mktemp)
    "$2" &>"$log" &
    "$1" || status=$?
    wait $! || status=$?
    cat "$log" && rm "$log"
    return $status
}

run_in_parallel ci/lint.sh qemu-scripts/newest-qemu.sh
cargo nextest run --workspace --locked
cargo test --workspace --locked --doc

# The main guest tests again, on the newest QEMU, which has a different plugin interface.
newest=$(qemu-scripts/newest-qemu.sh)
PCMDIMM_QEMU=$newest cargo nextest run --workspace --locked --test guest -- \
    two_vcpus four_threads the_printed_arguments ext4_keeps a_load_of_a_poisoned each_function \
    a_power_cut_keeps a_hand_off

# Optimising the README's build would take longer than it saves. The plugin is optimised all the same.
export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off
ci/readme.sh
