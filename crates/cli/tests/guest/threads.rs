//! Tests of the modelled cost of coherence between threads that share cache lines.

use crate::common::{CommandOutput, Sandbox};
use crate::support::{
    Measurements, assert_within_percent, compile_programs, run_on_busy_host, write_executable,
};

/// The default of `cpu.coherence_latency`.
const COHERENCE_NS: f64 = 50.0;
/// The probe's 300 dependent multiplications, of 3 cycles at 3 GHz.
const CRITICAL_SECTION_NS: f64 = 300.0;
const ALL_PROBES: &str = "atomic:1 atomic:2 atomic:4 atomic:8 private:1 private:2 private:4 private:8 \
    false:1 false:4 handoff:2 spin:2 queue:2 queue:4 queue:8 tas:2 tas:8 mutex:4";

fn run_probes(sandbox: &Sandbox, options: &str, probes: &str) -> Measurements {
    let arguments =
        format!("run --cpus 8 --boot-timeout 600 --stats s.json {options} -- ./threads {probes}");
    Measurements::new(sandbox, sandbox.run_ok(arguments).stdout)
}

/// The next owner's line is invalidated by the releasing store, and is then transferred to it.
fn calculate_queue_lock_ns(coherence_ns: f64) -> f64 {
    CRITICAL_SECTION_NS + 2.0 * coherence_ns
}

#[test]
fn contention_costs_what_the_settings_imply_on_a_quiet_and_on_a_busy_host() {
    let sandbox = compile_programs("probe", &["threads"]);
    let quiet = run_probes(&sandbox, "", ALL_PROBES);
    for count in [2, 4, 8] {
        let get_ns = |probe: &str| quiet.get_mean(&format!("{probe}:{count}"));
        assert!(
            get_ns("atomic") >= quiet.get_mean("atomic:1"),
            "{count} threads add faster than one"
        );
        assert_within_percent(
            1.0,
            get_ns("private") * f64::from(count),
            quiet.get_mean("private:1"),
            "private",
        );
        assert!(
            get_ns("queue") >= CRITICAL_SECTION_NS + COHERENCE_NS,
            "{}",
            get_ns("queue")
        );
        assert_within_percent(
            2.0,
            get_ns("queue"),
            calculate_queue_lock_ns(COHERENCE_NS),
            "queue lock",
        );
    }
    for probe in ["handoff:2", "spin:2"] {
        assert_within_percent(2.0, quiet.get_mean(probe), 2.0 * COHERENCE_NS, probe);
    }
    for probe in ["tas:2", "tas:8", "mutex:4"] {
        assert!(
            quiet.get_mean(probe) >= CRITICAL_SECTION_NS,
            "{probe}: {}",
            quiet.get_mean(probe)
        );
    }
    assert!(
        quiet.get_mean("false:4") > quiet.get_mean("false:1"),
        "false sharing costs nothing"
    );

    let probes = [
        "atomic:2",
        "atomic:8",
        "private:4",
        "handoff:2",
        "spin:2",
        "queue:2",
        "queue:8",
    ];
    let busy = run_on_busy_host(|| run_probes(&sandbox, "", &probes.join(" ")));
    for probe in probes {
        assert_within_percent(
            1.0,
            busy.get_mean(probe),
            quiet.get_mean(probe),
            &format!("{probe} on a busy host"),
        );
    }
}

#[test]
fn a_hand_off_in_far_memory_follows_the_coherence_latency() {
    let options = "--set cpu.coherence_latency=200ns --seed 5";
    let measured = run_probes(
        &compile_programs("probe", &["threads"]),
        options,
        "-f /mnt/pmem/lines handoff:2 queue:4",
    );
    assert_within_percent(
        2.0,
        measured.get_mean("handoff:2"),
        2.0 * 200.0,
        "an invalidation and a transfer",
    );
    assert_within_percent(
        2.0,
        measured.get_mean("queue:4"),
        calculate_queue_lock_ns(200.0),
        "queue lock",
    );
}

#[test]
fn a_qemu_with_a_thread_for_each_vcpu_gives_the_same_times() {
    let sandbox = compile_programs("probe", &["threads"]);
    let wrapper = "#!/bin/bash\necho \"$@\" >>arguments\n\
        exec qemu-system-x86_64 \"${@/thread=single/thread=multi}\"\n";
    write_executable(&sandbox, "qemu", wrapper);
    let arguments = "run --cpus 2 --stats s.json -- ./threads handoff:2 queue:2";
    let mut command = sandbox.build_command(arguments);
    let output = CommandOutput::capture(command.env("PCMDIMM_QEMU", "./qemu"), 0);
    assert!(sandbox.read_text("arguments").contains("thread=single"));
    let measured = Measurements::new(&sandbox, output.stdout);
    assert_within_percent(
        2.0,
        measured.get_mean("handoff:2"),
        2.0 * COHERENCE_NS,
        "hand-off",
    );
    assert_within_percent(
        2.0,
        measured.get_mean("queue:2"),
        calculate_queue_lock_ns(COHERENCE_NS),
        "queue lock",
    );
}
