//! Tests that DMA writes to far memory are timed, counted, and cause wear.

use crate::support::{assert_within_percent, compile_programs, measure_on_devdax};

const TRANSFER_LEN: usize = 256 << 10;
const PASS_COUNT: usize = 8;

/// Reads the file `source` into far memory [`PASS_COUNT`] times, at two write latencies.
fn assert_each_pass_reaches_the_media(source: &str) {
    let sandbox = compile_programs("probe", &["dma"]);
    sandbox.write("input", vec![7; TRANSFER_LEN]);
    let script = format!("./dma {source} /dev/dax0.0 {TRANSFER_LEN} {PASS_COUNT}");
    let [fast, slow] = ["1us", "20us"].map(|latency| {
        measure_on_devdax(
            &sandbox,
            &format!("--profile simple --set media.write_latency={latency}"),
            &script,
        )
    });
    for path in ["/requests/write/bytes", "/media/bytes_written"] {
        assert_eq!(
            fast.get_statistic(path),
            (PASS_COUNT * TRANSFER_LEN) as f64,
            "{path}"
        );
    }
    // The profile has 64 banks, each of which writes one line at a time.
    let added_ns = slow.get_statistic("/elapsed_ns") - fast.get_statistic("/elapsed_ns");
    let minimum_ns = (PASS_COUNT * TRANSFER_LEN / 64 / 64) as f64 * 19e3;
    assert!(
        added_ns > 0.9 * minimum_ns,
        "{added_ns} ns, expected {minimum_ns} ns or more"
    );
    assert_within_percent(
        1.0,
        slow.get_statistic("/media/bytes_written"),
        (PASS_COUNT * TRANSFER_LEN) as f64,
        source,
    );
}

#[test]
fn a_read_of_a_host_file_into_far_memory_wears_it() {
    assert_each_pass_reaches_the_media("input");
}

#[test]
fn a_direct_read_of_the_disk_into_far_memory_wears_it() {
    assert_each_pass_reaches_the_media("/dev/vda");
}
