//! A replay target that records what the replay did.

use std::ops::Range;

use pcmdimm_controller::{
    Completion, Config, Controller, Kind, Region, Request, RequestId, SubmitError,
};
use pcmdimm_device::statistics::document::ReplayOutcome;
use pcmdimm_media::MemoryStorage;
use pcmdimm_trace::{Replay, ReplayTarget};
use pcmdimm_units::Time;

/// A real controller that records its requests, completions and resets.
pub(crate) struct SpyTarget {
    pub module: Controller<MemoryStorage>,
    /// If false, the driver sees only four pages of far memory, and no block region.
    has_real_regions: bool,
    pub accepted: Vec<AcceptedRequest>,
    pub completions: Vec<Completion>,
    /// How many requests had been accepted, and completed, at each reset of the statistics.
    pub resets: Vec<(usize, usize)>,
}

impl ReplayTarget for SpyTarget {
    fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError> {
        let id = self.module.submit(now, request)?;
        self.accepted.push(AcceptedRequest::new(
            request.kind(),
            request.address(),
            request.size(),
        ));
        Ok(id)
    }

    fn wait(&mut self) -> bool {
        self.module.wait()
    }

    fn advance(&mut self, now: Time) {
        self.module.advance(now);
    }

    fn take_completion(&mut self) -> Option<Completion> {
        self.module
            .take_completion()
            .inspect(|completion| self.completions.push(completion.clone()))
    }

    fn now(&self) -> Time {
        self.module.now()
    }

    fn region_range(&self, region: Region) -> Range<u64> {
        match region {
            _ if self.has_real_regions => self.module.region_range(region),
            Region::Far => 0..4 * 4096,
            _ => 0..0,
        }
    }

    fn reset_statistics(&mut self) {
        self.resets
            .push((self.accepted.len(), self.completions.len()));
    }
}

/// Returns a target that has four pages of far memory.
pub(crate) fn make_small_spy() -> SpyTarget {
    let module = Controller::new(Config::default(), MemoryStorage::default()).unwrap();
    SpyTarget {
        module,
        has_real_regions: false,
        accepted: vec![],
        completions: vec![],
        resets: vec![],
    }
}

/// Returns a target that has the default module's regions.
pub(crate) fn make_full_spy() -> SpyTarget {
    SpyTarget {
        has_real_regions: true,
        ..make_small_spy()
    }
}

pub(crate) fn replay_on_small_spy(replay: Replay) -> (SpyTarget, ReplayOutcome) {
    replay_on(make_small_spy(), replay)
}

/// Runs `replay` on `spy`, and sorts the completions in order of issue.
pub(crate) fn replay_on(mut spy: SpyTarget, replay: Replay) -> (SpyTarget, ReplayOutcome) {
    let outcome = replay.run(&mut spy).unwrap();
    spy.completions.sort_by_key(|completion| completion.tag);
    (spy, outcome)
}

#[derive(Debug, PartialEq)]
pub(crate) struct AcceptedRequest {
    pub kind: Kind,
    pub address: u64,
    pub size: u64,
}

impl AcceptedRequest {
    pub(crate) fn new(kind: Kind, address: u64, size: u64) -> Self {
        Self {
            kind,
            address,
            size,
        }
    }
}
