//! Tests of the effect of a guest's loads, stores and flushes on the module.

use pcmdimm_emulator::{Device, DeviceOptions, prepare_far_memory};
use pcmdimm_guest::pmem::PmemMode;

use crate::support::{Measurements, compile_programs};

#[test]
fn a_power_cut_keeps_exactly_what_x86_guarantees() {
    let sandbox = compile_programs("probe", &["rules"]);
    // The small cache evicts, and near memory without backup energy loses what is only evicted.
    let writer = sandbox.run_ok(
        "run --image m --set cpu.cache_size=1MiB --set backup.energy=0J --power-cut \
         -- ./rules write /mnt/pmem/marks /dev/vda",
    );
    assert!(
        writer.stderr.contains("unflushed lines at the power cut"),
        "{writer:#?}"
    );
    let marks = sandbox
        .run_ok("run --image m --timing off -- ./rules read /mnt/pmem/marks")
        .stdout;
    let lost: Vec<_> = marks
        .lines()
        .filter_map(|line| line.strip_suffix(" lost"))
        .collect();
    assert_eq!(
        lost,
        ["store-only", "store-after-flush", "half-flushed"],
        "{marks}"
    );
    assert_eq!(marks.matches(" kept").count(), 17, "{marks}");
}

#[test]
fn each_miss_and_persist_of_two_vcpus_is_counted_and_waited_for() {
    const OPERATION_COUNT: u64 = 512;
    let sandbox = compile_programs("probe", &["probe"]);
    let output = sandbox.run_ok(format!(
        "run --profile simple --set media.read_latency=40us --set media.write_latency=90us \
             --set cpu.ram_latency=0ns --set cpu.prefetch_lines=0 --cpus 2 --pmem devdax \
             --stats s.json -- ./probe -t 2 -n {OPERATION_COUNT} load@/dev/dax0.0 persist@/dev/dax0.0"
    ));
    let measured = Measurements::new(&sandbox, output.stdout);
    let get_statistic = |pointer: &str| measured.get_statistic(pointer);

    // Each thread warms up with as many loads as it times, and then misses on the line it persists.
    let loads = 2 * 2 * OPERATION_COUNT;
    let persists = 2 * OPERATION_COUNT;
    assert_eq!(get_statistic("/cpu/loads"), loads as f64);
    assert_eq!(get_statistic("/requests/read/count"), (loads + 2) as f64);
    assert_eq!(get_statistic("/requests/write/count"), persists as f64);
    assert_eq!(get_statistic("/cpu/unmapped_flushes"), 0.0);
    for (kind, expected_ns) in [("read", 40e3), ("write", 90e3)] {
        let median = get_statistic(&format!("/requests/{kind}/latency_ns/p50"));
        assert!(
            (median / expected_ns - 1.0).abs() < 0.02,
            "{kind}: {median}"
        );
    }
    assert!(get_statistic("/cpu/stalled_ns") >= get_statistic("/cpu/far_stalled_ns"));
    let stall_ratio =
        get_statistic("/cpu/far_stalled_ns") / (loads as f64 * 40e3 + persists as f64 * 90e3);
    assert!((1.0..1.03).contains(&stall_ratio), "{stall_ratio}");
}

#[test]
fn a_load_of_a_poisoned_line_raises_sigbus_before_its_data_is_used() {
    let sandbox = compile_programs("probe", &["poison"]);
    sandbox.run_ok("image create m --set far.size=16MiB");
    let mut module = Device::open(&DeviceOptions::new().image(sandbox.join("m"))).unwrap();
    prepare_far_memory(&mut module, Some(PmemMode::Devdax)).unwrap();
    module.write_untimed(2 << 20, &vec![0x55; 1 << 20]).unwrap();
    module.shut_down().unwrap();
    sandbox.run_ok("image inject m 0x210040");
    let find = "./poison find /dev/dax0.0 0x200000";
    sandbox.write(
        "script",
        format!("{find}; {find}; ./poison stream /dev/dax0.0 0x200000; {find}"),
    );

    let stopped = sandbox.run("run --image m --set cpu.identity=max -- sh script");
    assert_eq!(
        (stopped.code, &*stopped.stdout),
        (Some(125), ""),
        "{stopped:#?}"
    );
    assert!(
        stopped.stderr.contains("0x210040 of far memory"),
        "{stopped:#?}"
    );

    let output = sandbox.run_ok("run --image m --cpus 2 -- sh -e script");
    assert_eq!(output.stdout, "65600\n65600\nnone\n", "{output:#?}");
    assert!(output.stderr.contains("uncorrectable"), "{output:#?}");
}
