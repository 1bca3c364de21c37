//! Tests of fio and PMDK on the module, and of the data that the next run finds.

use crate::common::{Sandbox, assert_contains};
use crate::support::{create_sandbox_with_guest_tests, run_script};

fn read_written_bytes(sandbox: &Sandbox) -> u64 {
    let statistics = sandbox.read_json("s.json");
    statistics["requests"]["write"]["bytes"].as_u64().unwrap()
}

#[test]
fn demo_verifies_both_interfaces_and_its_pool_survives_a_shutdown_and_a_power_cut() {
    let sandbox = create_sandbox_with_guest_tests();
    let demo = run_script(
        &sandbox,
        "--image m --stats s.json --set cpu.model=flat",
        "./demo.sh; pmdk/two-lines /mnt/pmem/lines old",
    );
    assert_contains(
        &demo.stdout,
        &[
            "fsdax: (groupid=0, jobs=1): err= 0",
            "block: (groupid=1, jobs=1): err= 0",
            "persistent memory: yes",
        ],
    );
    assert!(demo.stderr.contains("hybrid"), "no summary in {demo:#?}");
    assert!(
        read_written_bytes(&sandbox) >= 4 << 20,
        "each fio job writes 2 MiB"
    );

    let output = run_script(
        &sandbox,
        "--image m --timing off --power-cut",
        "fio --verify_only fio/block.fio; pmdk/bank /mnt/pmem/bank.pool 10; pmdk/two-lines /mnt/pmem/lines new",
    );
    assert_contains(
        &output.stdout,
        &[
            "1010 transfers in all; the books balance",
            "flushed=old stored=old",
        ],
    );

    let rejected = sandbox.run("run --image m --pmem devdax -- true");
    assert_eq!(rejected.code, Some(125));
    assert!(
        rejected.stderr.contains("already in use as fsdax"),
        "{rejected:#?}"
    );

    let output = run_script(
        &sandbox,
        "--image m --timing off",
        "pmdk/two-lines /mnt/pmem/lines; pmempool check -v /mnt/pmem/bank.pool; pmdk/bank /mnt/pmem/bank.pool 0",
    );
    assert_contains(
        &output.stdout,
        &[
            "flushed=new stored=old",
            "bank.pool: consistent",
            "1010 transfers in all; the books balance",
        ],
    );
}

#[test]
fn fio_verifies_device_dax_on_two_cpus_and_the_recorded_trace_replays() {
    let sandbox = create_sandbox_with_guest_tests();
    let options = "--pmem devdax --cpus 2 --timing off --stats s.json --record t.trace";
    let output = run_script(&sandbox, options, "nproc; fio fio/devdax.fio");
    assert_contains(&output.stdout, &["2\ndevdax:", "err= 0"]);
    let written = read_written_bytes(&sandbox);
    assert!(written >= 2 << 20);
    let statistics = sandbox.read_json("s.json");
    assert!(
        statistics["command"]
            .to_string()
            .contains("fio fio/devdax.fio"),
        "{statistics}"
    );

    sandbox.run_ok("replay t.trace --stats s.json");
    assert_eq!(read_written_bytes(&sandbox), written);
}

#[test]
fn a_given_bzimage_boots_with_all_of_far_memory_raw_and_no_disk() {
    let sandbox = Sandbox::new();
    let kernel = pcmdimm_guest::Kernel::find().unwrap();
    let compressed_kernel = kernel
        .path()
        .with_file_name(format!("vmlinuz-{}", kernel.release()));
    std::fs::copy(compressed_kernel, sandbox.join("bzImage")).unwrap();
    std::os::unix::fs::symlink(kernel.modules_directory().unwrap(), sandbox.join("modules"))
        .unwrap();

    let options = "--kernel bzImage --kernel-modules modules --pmem raw --timing off \
        --set far.size=256MiB --set block.size=0";
    let script = "test ! -e /dev/vda; blockdev --getsize64 /dev/pmem0";
    let output = run_script(&sandbox, options, script);
    assert_contains(&output.stdout, &["268435456\n"]);
}
