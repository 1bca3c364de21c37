//! Tests of runs that end during `--fast-forward`, while the plugin does not log stores.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::common::{Sandbox, assert_contains, assert_lacks};
use crate::support::{RunProcess, build_script_command, is_alive, wait_until};

fn start_fast_forward(sandbox: &Sandbox, script: &str) -> RunProcess {
    let options = "--fast-forward --image m.img --set far.size=16MiB";
    RunProcess::start(build_script_command(sandbox, options, script))
}

#[test]
fn sigkill_also_ends_qemu_and_synced_data_survives_it_and_a_power_cut() {
    let sandbox = Sandbox::new();
    let mut run = start_fast_forward(
        &sandbox,
        "echo first >/mnt/pmem/a; sync; echo synced; read _",
    );
    run.expect_line("synced");
    let qemu = run.wait_for_qemu();
    run.send_signal(Signal::KILL);
    wait_until("QEMU exits", || !is_alive(qemu));
    assert_eq!(run.wait_for_exit().code, None);

    let script =
        "cat /mnt/pmem/a; echo second-contents >/mnt/pmem/second-name; sync; echo synced; read _";
    let mut run = start_fast_forward(&sandbox, script);
    run.expect_line("first");
    run.expect_line("synced");
    sandbox.run_ok("ctl power-cut --image m.img");
    run.wait_for_exit();
    assert_eq!(sandbox.count_files(), 1);
    let far_memory = sandbox.run_ok("image export m.img - --region far").stdout;
    assert!(far_memory.contains("second-contents") && far_memory.contains("second-name"));
}

#[test]
fn terminated_run_is_incomplete_and_unmeasured_and_loses_no_data() {
    let sandbox = Sandbox::new();

    // The first progress line is due after 5 s.
    let script =
        "echo kept >/mnt/pmem/file; echo block >/dev/vda; sync; sleep 6; echo up; exec cat";
    let options = "--profile simple --fast-forward --image module --power-cut --stats s.json";
    let mut run = RunProcess::start(build_script_command(&sandbox, options, script));
    run.expect_line("up");
    run.send_signal(Signal::TERM);
    let output = run.wait_for_exit();
    assert_contains(
        &output.stderr,
        &[
            "pcmdimm: fast-forwarding",
            "not measured; incomplete",
            "has not ended",
        ],
    );
    assert_lacks(&output.stderr, &["B/s", "ratio 1:"]);
    let statistics = sandbox.read_json("s.json");
    assert_eq!(
        statistics["run"],
        json!({"is_complete": false, "is_measured": false})
    );
    assert_eq!(
        statistics.pointer("/requests/write/bytes"),
        Some(&Value::Null)
    );

    let arguments = "run --timing=off --image=module --stats=s.json -- cat /mnt/pmem/file";
    assert_eq!(sandbox.run_ok(arguments).stdout, "kept\n");
    let statistics = sandbox.read_json("s.json");
    assert_eq!(
        statistics["run"],
        json!({"is_complete": true, "is_measured": true})
    );
    assert_eq!(statistics.pointer("/bytes_per_s/total"), Some(&Value::Null));
    assert!(statistics["requests"]["read"]["count"].as_u64() > Some(0));
}
