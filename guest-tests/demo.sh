#!/bin/sh
# Runs inside the guest: fio on both interfaces, then libpmemobj transactions. It overwrites /dev/vda.
#
# Usage: make -C guest-tests/pmdk && pcmdimm run -- guest-tests/demo.sh
set -eu
cd "${0%/*}"

if [ ! -d /run/pcmdimm ]; then
    echo "This is for a guest, whose disk it overwrites: pcmdimm run -- $0" >&2
    exit 2
fi

echo "== fio: verified 4 KiB random writes to far memory (libpmem), then to the disk (libaio)"
fio --eta=never --output=/tmp/fio.txt fio/fsdax.fio fio/block.fio || { cat /tmp/fio.txt && exit 1; }
grep -E '^[a-z]+: \(groupid|^ +(read|write):|^ +lat \(.sec\): min' /tmp/fio.txt
rm /tmp/fio.txt

echo "== PMDK: transactions in a libpmemobj pool"
pmdk/bank /mnt/pmem/bank.pool 1000
