#!/usr/bin/env bash
# Compares the CPU time of a flush, discard, mode change, save, shutdown and power cut after one
# amount of data and after ten times as much, on every profile.
#
# Usage: ci/bench/scaling.sh [MIB]
# MIB is the smaller amount, 8 by default.
set -euo pipefail
cd "$(dirname "$0")/../.."

cargo run --quiet --release --locked -p pcmdimm-device --example scaling -- "$@"
