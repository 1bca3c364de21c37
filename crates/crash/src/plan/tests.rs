use crate::history::tests::KERNEL;
use crate::{CrashImage, CrashPlan, Issuer, Recording, StoreHistory};

const DATA: u64 = 0;
const FLAG: u64 = 64;

/// Records `rounds` durable updates of 8 lines each, by `sites` instructions starting at `code`.
fn record_correct_updates(recording: &mut Recording, code: u64, sites: u64, rounds: u64) {
    for round in 0..rounds {
        let cpu = Issuer::new(0).at_instruction(code + round % sites);
        let start = 4096 + round % 100 * 512;
        for address in (start..start + 512).step_by(8) {
            recording
                .record_non_temporal_store(cpu, address, &(code + round + 1).to_le_bytes())
                .unwrap();
        }
        recording.record_fence(cpu).unwrap();
    }
}

/// Records one bug among thousands of correct fences of the kernel and the program.
fn record_with_bug(
    record_bug: impl Fn(&mut Recording, Issuer) -> Result<(), crate::Error>,
) -> Recording {
    let mut recording = Recording::new(1 << 20);
    for half in 0..2 {
        record_correct_updates(&mut recording, KERNEL + half, 50, 1000);
        record_correct_updates(&mut recording, 0x5000 + half, 5, 500);
        if half == 0 {
            record_bug(&mut recording, Issuer::new(0)).unwrap();
        }
    }
    recording
}

fn find_first_failure(
    recording: &Recording,
    seed: u64,
    fails: fn(&CrashImage) -> bool,
) -> Option<usize> {
    let history = StoreHistory::new(recording);
    let plan = CrashPlan::new(&history, 40, seed);
    // The correct updates avoid the first page, so only states with a store missing there are built.
    let is_relevant = |&store: &u32| history.get_store(store).address < 4096;
    (0..plan.len()).find(|&index| {
        let state = plan.get_state(index);
        state.missing.iter().any(is_relevant) && fails(&history.build_image(&state))
    })
}

#[test]
fn one_bug_among_thousands_of_fences_fails_within_40_images() {
    let flag_without_data: fn(&CrashImage) -> bool =
        |image| image.get_line(FLAG)[0] > image.get_line(DATA)[0];
    let no_flush = record_with_bug(|recording, cpu| {
        recording.record_store(cpu.at_instruction(1), DATA, &[1])?;
        recording.record_non_temporal_store(cpu.at_instruction(2), FLAG, &[1])?;
        recording.record_fence(cpu)
    });
    let no_fence = record_with_bug(|recording, cpu| {
        recording.record_non_temporal_store(cpu.at_instruction(1), DATA, &[1])?;
        recording.record_non_temporal_store(cpu.at_instruction(2), FLAG, &[1])?;
        recording.record_fence(cpu)
    });
    let wrong_order = record_with_bug(|recording, cpu| {
        recording.record_store(cpu.at_instruction(1), DATA + 1, &[1])?;
        recording.record_store(cpu.at_instruction(2), DATA, &[1])?;
        recording.record_ordered_flush(cpu, DATA)
    });
    for seed in 0..3 {
        assert!(find_first_failure(&no_flush, seed, flag_without_data).is_some());
        assert!(find_first_failure(&no_fence, seed, flag_without_data).is_some());
        assert!(
            find_first_failure(&wrong_order, seed, |image| image.get_line(0)[1]
                > image.get_line(0)[0])
            .is_some()
        );
    }
}

#[test]
fn sampling_depends_on_the_seed_and_reports_its_coverage() {
    let mut recording = Recording::new(1 << 20);
    record_correct_updates(&mut recording, 0x5000, 2, 50);
    let history = StoreHistory::new(&recording);
    let states = |seed| {
        let plan = CrashPlan::new(&history, 30, seed);
        Vec::from_iter((0..plan.len()).map(|index| plan.get_state(index)))
    };
    assert_eq!(states(1), states(1));
    assert_ne!(states(1), states(2));

    let coverage = CrashPlan::new(&history, 30, 1).coverage().to_string();
    assert!(coverage.starts_with("30 images, at "), "{coverage}");
    assert!(coverage.ends_with("of 51 crash points, losing stores of 2 of 2 instructions"));
}

#[test]
fn a_plan_is_complete_only_if_no_image_is_left_out() {
    let mut recording = Recording::new(4096);
    recording
        .record_store(Issuer::new(0), 0, &[1; 192])
        .unwrap();
    let history = StoreHistory::new(&recording);
    for (limit, images, is_complete) in [(0, 0, false), (7, 7, false), (8, 8, true), (99, 8, true)]
    {
        let plan = CrashPlan::new(&history, limit, 0);
        assert_eq!(
            (plan.len(), plan.coverage().is_complete()),
            (images, is_complete)
        );
    }
}

#[test]
fn planning_terminates_when_most_states_are_duplicates() {
    let mut recording = Recording::new(4096);
    for round in 0..3000 {
        recording
            .record_store(Issuer::new(0), round % 3 * 64, &[(round / 3 % 2) as u8 ^ 1])
            .unwrap();
    }
    let history = StoreHistory::new(&recording);
    assert_eq!(CrashPlan::new(&history, 100, 0).len(), 8);
}

#[test]
fn recovery_points_include_repeated_code_and_the_kernels_crash_points() {
    for code in [0x5000, KERNEL] {
        let mut recording = Recording::new(1 << 20);
        record_correct_updates(&mut recording, code, 1, 10);
        let history = StoreHistory::new(&recording);
        let states = CrashPlan::new(&history, 1, 0).choose_recovery_states(4, 0);
        let digests = std::collections::BTreeSet::from_iter(
            states.iter().map(|state| history.compute_digest(state)),
        );
        assert_eq!(digests.len(), 4, "{code:#x}");
    }
}
