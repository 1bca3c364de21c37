#!/usr/bin/env bash
# Runs the README's commands as a newcomer would, in order, but for the test command that calls this.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export CARGO_INSTALL_ROOT=$scratch PATH=$scratch/bin:$PATH

# shellcheck disable=SC2016 # The backquotes are Markdown's.
sed -n '/^```sh$/,/^```$/{/^```/!p}' README.md | grep -vx ci/test.sh >"$scratch/commands"
bash -eux "$scratch/commands" </dev/null 2>&1 | tee "$scratch/output"

expect() {
    grep -qE "$1" "$scratch/output" || { echo "readme: the commands never printed /$1/" >&2 && exit 1; }
}
expect '^block: \(groupid=.*err= 0'
expect '^hybrid module'
if sed '/^+ cargo install/q' "$scratch/output" | grep -E '(^|: )warning: '; then
    echo "readme: the first command printed a warning" >&2
    exit 1
fi
expect '^optane module'
expect 'Missing: .*never flushed'
expect '^The bug is found'
expect '^bibim module'
grep -q 'optane' report.html
(($(wc -l <sweep/results.csv) == 7))
