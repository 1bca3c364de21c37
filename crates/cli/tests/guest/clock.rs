//! Tests that the guest's clock shows the model's time, regardless of the host's load.

use pcmdimm_device::Profile;

use crate::common::{CommandOutput, Sandbox};
use crate::support::{
    Measurements, assert_within_percent, build_script_command, compile_programs, measure_on_devdax,
    run_on_busy_host, run_script,
};

/// Waits for the kernel's first tick, which misses in the caches and takes 60 us.
const WARM_UP: &str = "./clock busy:9";

/// The error, in percent, of the kernel's timer, which it calibrates on the host's clock during
/// boot.
const TIMER_ERROR_PERCENT: f64 = 1.0;

/// Checks the measured latencies with the read and write latencies at opposite ends of their range.
fn assert_latencies_match_settings(cpus: u32) {
    let sandbox = compile_programs("probe", &["clock", "probe"]);
    let disk_reads = [(100, 20_000), (20_000, 100)].map(|(read, write)| {
        // A tick takes up to 25 us, so each probe must take much longer.
        let [loads, persists] =
            [read, write].map(|ns| if ns == 100 { 131072 / cpus } else { 2048 });
        let measured = measure_on_devdax(
            &sandbox,
            &format!(
                "--profile simple --cpus {cpus} --set media.read_latency={read}ns \
                 --set media.write_latency={write}ns"
            ),
            &format!(
                "{WARM_UP}; ./probe -b -t {cpus} -n {loads} load@/dev/dax0.0
                 ./probe -t {cpus} -n {persists} persist@/dev/dax0.0; ./clock disk:1000 poll:100"
            ),
        );
        assert_within_percent(
            2.0,
            measured.get_mean("load"),
            read.into(),
            &format!("load, {cpus} vCPUs"),
        );
        assert_within_percent(
            2.0,
            measured.get_mean("persist"),
            write.into(),
            &format!("persist, {cpus} vCPUs"),
        );
        assert_eq!(measured.statistics["emulator"]["clock"], "model");
        // An interrupt waits for the end of a block, which may miss in the caches.
        let late_ns = measured.get_statistic("/emulator/late_ns/p99");
        assert!(late_ns < 100.0, "interrupts are {late_ns} ns late");
        [measured.get_mean("disk"), measured.get_mean("poll")]
    });
    for (index, name) in ["idle", "busy"].into_iter().enumerate() {
        let added = disk_reads[1][index] - disk_reads[0][index];
        assert_within_percent(
            2.0,
            added,
            19_900.0,
            &format!("added to a disk read, {name}, {cpus} vCPUs"),
        );
    }
}

#[test]
fn one_vcpu_sees_the_configured_latencies_on_both_interfaces() {
    assert_latencies_match_settings(1);
}

#[test]
fn two_vcpus_see_the_configured_latencies_on_both_interfaces() {
    assert_latencies_match_settings(2);
}

#[test]
fn four_vcpus_see_the_configured_latencies_on_both_interfaces() {
    assert_latencies_match_settings(4);
}

#[test]
fn small_latency_increase_adds_the_same_to_a_disk_read() {
    let sandbox = compile_programs("probe", &["clock"]);
    let [short, long] = [100, 2600].map(|read| {
        let options = format!("--profile simple --set media.read_latency={read}ns");
        measure_on_devdax(&sandbox, &options, "./clock disk:4000").get_mean("disk")
    });
    assert_within_percent(2.0, long - short, 2500.0, "added to a disk read");
}

#[test]
fn on_every_profile_stream_rates_match_replay_and_compute_time_is_constant() {
    // A kernel tick of 40 us is then at most 3% of the fastest stream.
    const STREAM_LEN: u64 = 8 << 20;
    // The guest writes the lines that it has read, so the writes hit in near memory. In replay they
    // miss, which costs the same only if they evict nothing.
    const NO_EVICTIONS: &str = "near.start=empty";
    let sandbox = compile_programs("probe", &["clock", "probe"]);
    for (name, kind) in [("read", 'R'), ("write", 'P')] {
        let lines = (0..STREAM_LEN)
            .step_by(64)
            .map(|address| format!("{kind} {address}\n"));
        sandbox.write(name, String::from_iter(lines));
    }
    let mut first_work = None;
    for profile in Profile::ALL {
        let name = profile.name();
        let settings = profile.to_settings().unwrap();
        // Replay has no processor, so its link takes the processor's path: half in each direction.
        let cpu = &settings.cpu;
        let link_latency = settings.controller.link.latency + cpu.compute_path_latency() / 2;
        let script = format!(
            "{WARM_UP}; ./probe read:{STREAM_LEN}@/dev/dax0.0 write:{STREAM_LEN}@/dev/dax0.0; ./clock work"
        );
        let measured = measure_on_devdax(
            &sandbox,
            &format!("--profile {name} --set {NO_EVICTIONS}"),
            &script,
        );
        for (stream, in_flight) in [
            ("read", cpu.outstanding_reads),
            ("write", cpu.outstanding_writes),
        ] {
            let mut replay = sandbox.build_command(format!(
                "replay {stream} --profile {name} --set trace.max_outstanding={in_flight} --stats -"
            ));
            replay.args([
                "--set",
                &format!("link.latency={link_latency}"),
                "--set",
                NO_EVICTIONS,
            ]);
            let statistics = CommandOutput::capture(&mut replay, 0).parse_json();
            let rate = STREAM_LEN as f64 / statistics["elapsed_ns"].as_f64().unwrap();
            assert_within_percent(
                4.0,
                measured.get_mean(stream),
                rate,
                &format!("{stream} stream on {name}"),
            );
        }
        let work = measured.get_mean("work");
        assert_within_percent(
            1.0,
            work,
            *first_work.get_or_insert(work),
            &format!("work on {name}"),
        );
    }
}

#[test]
fn results_do_not_depend_on_host_load_or_dilation() {
    let sandbox = compile_programs("probe", &["clock", "probe"]);
    let script = &format!(
        "{WARM_UP}; ./probe -n 65536 load@/dev/dax0.0; ./probe -n 131072 persist@/dev/dax0.0
          ./clock work disk:300 sleep:500"
    );
    let quiet = measure_on_devdax(&sandbox, "", script);
    let dilated = measure_on_devdax(&sandbox, "--dilation 7", script);
    let busy = run_on_busy_host(|| measure_on_devdax(&sandbox, "--boot-timeout 600", script));
    for (name, other) in [("dilated", dilated), ("busy", busy)] {
        for probe in ["load", "persist", "work", "disk", "sleep"] {
            let percent = 1.0
                + if probe == "sleep" {
                    TIMER_ERROR_PERCENT
                } else {
                    0.0
                };
            assert_within_percent(
                percent,
                other.get_mean(probe),
                quiet.get_mean(probe),
                &format!("{probe}, {name}"),
            );
        }
        for path in ["/elapsed_ns", "/energy_pj/total", "/emulator/dilation"] {
            assert_within_percent(
                1.0,
                other.get_statistic(path),
                quiet.get_statistic(path),
                &format!("{path}, {name}"),
            );
        }
    }
}

#[test]
fn four_threads_run_in_parallel_and_sleeps_are_accurate() {
    let sandbox = compile_programs("probe", &["clock"]);
    let script = "./clock work:1 work:4 spin:2000 wake:2000 sleep:200
        start=$(date +%s%N); sleep 10; echo shell $(($(date +%s%N) - start))
        grep -q 'event_handler: *hrtimer_interrupt' /proc/timer_list
        grep -q 'nohz_mode *: 2\\|\\.nohz *: 1' /proc/timer_list";
    let output = run_script(&sandbox, "--cpus 4 --stats s.json", script);
    let measured = Measurements::new(&sandbox, output.stdout);
    assert_within_percent(
        2.0,
        measured.get_mean("work:4"),
        measured.get_mean("work:1"),
        "four threads",
    );
    assert!(
        measured.get_mean("shell") >= 10e9,
        "a sleep has ended early"
    );
    assert_within_percent(
        TIMER_ERROR_PERCENT,
        measured.get_mean("shell"),
        10e9,
        "sleep 10",
    );
    assert_within_percent(
        1.0,
        measured.get_statistic("/elapsed_ns"),
        10.05e9,
        "the module's time",
    );
    // The tick is 4 ms, so this sleep needs a high-resolution timer.
    assert_within_percent(5.0, measured.get_mean("sleep"), 200e3, "a sleep of 200 us");
    assert!(
        (20.0..200.0).contains(&measured.get_mean("spin")),
        "{}",
        measured.get_mean("spin")
    );
    assert!(
        (500.0..4000.0).contains(&measured.get_mean("wake")),
        "{}",
        measured.get_mean("wake")
    );

    let progress = output
        .stderr
        .lines()
        .find(|line| line.starts_with("pcmdimm: guest time "));
    assert!(
        progress.is_some_and(|line| line.contains(" s, ratio 1:")),
        "{}",
        output.stderr
    );
}

#[test]
fn waiting_for_host_files_and_stdin_takes_no_guest_time() {
    let sandbox = Sandbox::new();
    sandbox.write("large", vec![7; 4 << 20]);
    let script =
        "start=$(date +%s%N); cat large - >/dev/null; echo read $(($(date +%s%N) - start))";
    let mut command = build_script_command(&sandbox, "--stats s.json", script);
    let output = command
        .stdin(std::fs::File::open(sandbox.join("large")).unwrap())
        .output()
        .unwrap();
    let measured = Measurements::new(&sandbox, String::from_utf8(output.stdout).unwrap());
    // The vCPU never idles, so the elapsed time is that of its cycles, at 3 GHz.
    let work = measured.get_statistic("/cpu/cycles") / 3.0;
    assert!(measured.get_mean("read") > 1e6);
    assert_within_percent(
        10.0,
        measured.get_statistic("/elapsed_ns"),
        work,
        "elapsed time against CPU time",
    );
}
