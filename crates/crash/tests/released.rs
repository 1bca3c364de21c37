//! Recordings that earlier binaries wrote, and what those binaries reported for them.

use pcmdimm_crash::{Campaign, CheckResult, CrashImage, CrashPlan, Recording, StoreHistory};

/// The workload was `missing-flush`.
#[test]
fn a_released_recording_gives_the_same_images_under_the_same_names() {
    let recording = Recording::from_bytes(include_bytes!("fixtures/version-1.recording")).unwrap();
    let history = StoreHistory::new(&recording);
    assert_eq!(
        CrashPlan::new(&history, 200, 0).coverage().to_string(),
        "all 83 distinct images, at 12 of 12 crash points, losing stores of 2 of 2 instructions"
    );
    let image = history.build_image(&history.parse_state("12:165").unwrap());
    assert_eq!(
        image.progress(),
        b"finished 0\nfinished 1\nfinished 2\nfinished 3\n"
    );
    let read_word = |address| u64::from_le_bytes(*image.get_line(address).first_chunk().unwrap());
    assert_eq!(
        [0x80_0000, 0x80_00c0, 0x80_0100].map(read_word),
        [4, 1002, 0]
    );
    assert!(
        history
            .audit()
            .to_string()
            .contains("4 stores by operate (missing-flush.c:7)")
    );
}

/// The workload had two threads, and made block writes and cached, wide and non-temporal stores.
/// The second thread sets the word at offset 8 of the log, and never flushes it.
#[test]
fn a_version_2_recording_round_trips_and_gives_the_same_report() {
    let bytes = include_bytes!("fixtures/version-2.recording");
    let recording = Recording::from_bytes(bytes).unwrap();
    assert!(
        recording.to_bytes() == bytes,
        "re-encoding changed the recording"
    );

    let history = StoreHistory::new(&recording);
    let expected_audit = "\
NOT DURABLE: 1 store by run_writer (two-writers.c:22) [two-writers+0x11eb]
    the first is 8 B at /mnt/pmem/log+0x8, never flushed
FAILED: 1 of 111 stores never became durable";
    assert_eq!(history.audit().to_string(), expected_audit);

    let plan = CrashPlan::new(&history, 200, 0);
    assert_eq!(
        plan.coverage().to_string(),
        "all 21 distinct images, at 10 of 10 crash points, losing stores of 4 of 4 instructions"
    );
    let mut checker = |image: &CrashImage| {
        let is_lost = image.progress().ends_with(b"done\n") && image.get_line(0x80_0000)[8] != 1;
        Ok(CheckResult::from_exit_status(is_lost.into(), b""))
    };
    let mut campaign = Campaign::new(&plan);
    for index in 0..plan.len() {
        campaign.check_image(index, &mut checker).unwrap();
    }
    let findings = campaign.into_findings();
    let failure = findings.iter_distinct_failures().next().unwrap();
    let expected_failure = "\
Image 2 FAILED: the checker exited with status 1
  Blame:    run_writer (two-writers.c:22), whose store is missing
  Cut:      crash point 10 of 10, the end of the workload
  Progress: up to line 2, \"done\"
  Newest:   8 B at 0x800108, stored by main (two-writers.c:41) [two-writers+0x12d9]
  Missing:  line 0x800000 (/mnt/pmem/log+0x0), never flushed
    lacks   8 B at 0x800008, stored by run_writer (two-writers.c:22) [two-writers+0x11eb]";
    assert_eq!(
        (findings.failed_count(), failure.state_name()),
        (1, "10:107")
    );
    assert_eq!(failure.to_string(), expected_failure);
}
