//! Tests of the reuse of guest runs. No guest boots: the tests store each result themselves.

use std::path::Path;
use std::sync::Arc;

use pcmdimm_device::{Device, DeviceOptions};
use pcmdimm_emulator::Options;

use super::*;
use crate::sweep::grid::GridSpec;
use crate::sweep::guest::GuestWorkload;
use crate::sweep::input::InputSource;
use SweepOutcome::{Complete, Incomplete};

const UNSHARDED: fn(usize) -> bool = |_| true;
const FIRST_SHARD: fn(usize) -> bool = |index| index < 2;
const SECOND_SHARD: fn(usize) -> bool = |index| index >= 2;

/// Whether a `sweep` process wrote its results, and how many runs were pending when it started.
#[derive(Debug, PartialEq)]
enum SweepOutcome {
    Complete(usize),
    Incomplete(usize),
}

/// Calls `test` with the schedule of one guest command on four designs, and a temporary directory.
fn with_guest_schedule(test: impl FnOnce(&Schedule, &Path)) {
    let spec = GridSpec {
        base_options: DeviceOptions::new().profile("pram"),
        is_profile_explicit: true,
        is_block_size_explicit: false,
        axes: &["seed=1,2,3,4".parse().unwrap()],
        baseline: None,
        input_count: 1,
    };
    let grid = Grid::new(&spec).unwrap();
    let inputs = [SweepInput {
        name: "cat input".into(),
        fingerprint: String::new(),
        block_demand: Default::default(),
        source: InputSource::Guest(GuestWorkload {
            argv: vec!["cat".into(), "input".into()],
            machine_factory: Arc::new(|| Err("no guest".into())),
            options: Options::new(),
            options_fingerprint: String::new(),
        }),
    }];
    let directory = tempfile::tempdir().unwrap();
    test(&Schedule::new(&grid, &inputs, 0).unwrap(), directory.path());
}

/// Simulates one `sweep` process that is killed after `max_runs` runs.
fn simulate_sweep(
    schedule: &Schedule,
    store: &RunStore,
    is_in_shard: fn(usize) -> bool,
    max_runs: usize,
) -> SweepOutcome {
    let mut runs = schedule.find_pending_runs(store, is_in_shard).unwrap();
    let pending_count = runs.pending_count();
    for job in runs.pending_jobs.drain(..).take(max_runs) {
        let device = Device::without_data(job.design.settings.clone()).unwrap();
        store.save_run(job, &device.shut_down().unwrap()).unwrap();
        runs.finished_jobs.push(job);
    }
    if max_runs < pending_count {
        return Incomplete(pending_count);
    }
    runs.execute(None, |_, _| {}).unwrap();
    if schedule.collect_results(store, &[]).unwrap().is_none() {
        return Incomplete(pending_count);
    }
    schedule.expire_guest_runs(store).unwrap();
    Complete(pending_count)
}

#[test]
fn guest_runs_are_reused_only_until_their_sweep_ends() {
    with_guest_schedule(|schedule, directory| {
        let store = RunStore::open(directory, &[]).unwrap();
        assert_eq!(
            simulate_sweep(schedule, &store, UNSHARDED, 3),
            Incomplete(4)
        );
        assert_eq!(simulate_sweep(schedule, &store, UNSHARDED, 4), Complete(1));
        assert_eq!(simulate_sweep(schedule, &store, UNSHARDED, 4), Complete(4));
    });
}

#[test]
fn shards_in_one_directory_never_combine_with_an_earlier_sweep() {
    with_guest_schedule(|schedule, directory| {
        let store = RunStore::open(directory, &[]).unwrap();
        let sweep = |shard, max_runs| simulate_sweep(schedule, &store, shard, max_runs);
        for _ in 0..2 {
            assert_eq!(sweep(FIRST_SHARD, 1), Incomplete(2));
            assert_eq!(sweep(FIRST_SHARD, 2), Incomplete(1));
            assert_eq!(sweep(SECOND_SHARD, 2), Complete(2));
        }
    });
}

#[test]
fn finished_shard_is_merged_once_and_runs_again_if_repeated() {
    with_guest_schedule(|schedule, directory| {
        let paths = ["first", "second"].map(|name| directory.join(name));
        let first = RunStore::open(&paths[0], &[]).unwrap();
        let second = RunStore::open(&paths[1], &[]).unwrap();
        let merged = RunStore::open(&paths[0], &paths[1..]).unwrap();
        let sweep = |store, shard, max_runs| simulate_sweep(schedule, store, shard, max_runs);
        assert_eq!(sweep(&first, FIRST_SHARD, 2), Incomplete(2));
        assert_eq!(sweep(&second, SECOND_SHARD, 2), Incomplete(2));
        assert_eq!(sweep(&second, SECOND_SHARD, 2), Incomplete(2));
        assert_eq!(sweep(&merged, UNSHARDED, 4), Complete(0));
        assert_eq!(sweep(&merged, UNSHARDED, 4), Complete(4));
    });
}
