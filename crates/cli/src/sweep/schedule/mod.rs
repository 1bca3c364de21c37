//! Finds the jobs of a sweep that have no cached result, runs them in parallel, and collects the
//! results.

#[cfg(test)]
mod tests;

use std::num::NonZeroUsize;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use pcmdimm_report::{DesignResult, Run, SweepResults};

use super::custom_metric::CustomMetric;
use super::error::SweepError;
use super::grid::Grid;
use super::hash::hash_file;
use super::input::SweepInput;
use super::job::{SweepJob, format_job_name};
use super::store::{ReuseMarker, RunStore};

/// All jobs of a sweep.
pub(crate) struct Schedule<'a> {
    grid: &'a Grid,
    /// For each input, one job per design and then one for the baseline.
    jobs: Vec<SweepJob<'a>>,
}

impl<'a> Schedule<'a> {
    /// Lists the jobs that run each design of `grid` on `inputs`. The first `warmup_count` requests
    /// of each replay are excluded from its statistics.
    pub(crate) fn new(
        grid: &'a Grid,
        inputs: &'a [SweepInput],
        warmup_count: u64,
    ) -> Result<Self, SweepError> {
        let executable_hash =
            hash_file("/proc/self/exe").map_err(|_| SweepError::UnreadableExecutable)?;
        let mut jobs = Vec::new();
        for input in inputs {
            for design in grid.designs.iter().chain(&grid.baseline) {
                jobs.push(SweepJob::new(input, design, warmup_count, executable_hash)?);
            }
        }
        Ok(Self { grid, jobs })
    }

    pub(crate) fn job_count(&self) -> usize {
        self.jobs.len()
    }

    /// Imports the other shards' results into `store`, and returns the jobs of this shard that
    /// still have none. `is_in_shard` takes a job's zero-based index. If this shard has finished
    /// before, its guest runs are expired first, and so run again.
    pub(crate) fn find_pending_runs(
        &'a self,
        store: &'a RunStore,
        is_in_shard: impl Fn(usize) -> bool,
    ) -> Result<PendingRuns<'a>, SweepError> {
        let mut runs = PendingRuns {
            pending_jobs: Vec::new(),
            finished_jobs: Vec::new(),
            store,
        };
        let is_sharded = !(0..self.jobs.len()).all(&is_in_shard);
        for (index, job) in self.jobs.iter().enumerate() {
            // Repeating a shard that has finished starts a new sweep.
            if is_sharded && is_in_shard(index) && store.has_marker(job, ReuseMarker::Unmerged) {
                store.set_marker(job, None)?;
            }
            store.import_run(job)?;
            if !is_in_shard(index) {
                continue;
            }
            match store.load_run(job) {
                Some(_) => runs.finished_jobs.push(job),
                None => runs.pending_jobs.push(job),
            }
        }
        Ok(runs)
    }

    /// Loads the results of all jobs from `store`. Returns `None` if one is missing.
    pub(crate) fn collect_results(
        &self,
        store: &RunStore,
        metrics: &[CustomMetric],
    ) -> Result<Option<SweepResults>, SweepError> {
        let Grid {
            keys,
            designs,
            baseline,
        } = self.grid;
        let mut results = SweepResults::new(
            keys.clone(),
            designs.iter().map(|design| design.values.clone()),
        )
        .with_custom_metrics(metrics.iter().map(|metric| metric.name.clone()).collect());
        if let Some(baseline) = baseline {
            results = results.with_baseline(&baseline.name);
        }
        let jobs_per_input = designs.len() + usize::from(baseline.is_some());
        for jobs in self.jobs.chunks(jobs_per_input) {
            let mut design_results = Vec::new();
            for job in jobs {
                let Some(run) = store.load_run(job) else {
                    return Ok(None);
                };
                let metric_values = extract_custom_metrics(&run, metrics);
                let result =
                    DesignResult::new(&run).map_err(|cause| SweepError::MissingMetric {
                        path: store.get_run_path(job),
                        cause,
                    })?;
                design_results.push(result.with_custom_metrics(metric_values));
            }
            results.add_workload(&jobs[0].input.name, design_results);
        }
        Ok(Some(results))
    }

    /// Removes the reuse markers of all guest runs in `store`, so that repeating the sweep boots
    /// its guests again. Call it after the results are written. Replays stay cached.
    pub(crate) fn expire_guest_runs(&self, store: &RunStore) -> Result<(), SweepError> {
        self.jobs.iter().try_for_each(|job| store.expire_run(job))
    }
}

/// Returns the value of each of `metrics` in the output of `run`, and warns about missing ones.
fn extract_custom_metrics(run: &Run, metrics: &[CustomMetric]) -> Vec<Option<f64>> {
    let extract = |metric: &CustomMetric| {
        let value = run.output().and_then(|output| metric.extract_value(output));
        if value.is_none() {
            log::warn!(
                "--figure {} matches no number in the `output` of {}",
                metric.name,
                run.name()
            );
        }
        value
    };
    metrics.iter().map(extract).collect()
}

/// The jobs of one shard, partitioned by whether `store` has their results.
pub(crate) struct PendingRuns<'a> {
    pending_jobs: Vec<&'a SweepJob<'a>>,
    finished_jobs: Vec<&'a SweepJob<'a>>,
    store: &'a RunStore,
}

impl PendingRuns<'_> {
    pub(crate) fn pending_count(&self) -> usize {
        self.pending_jobs.len()
    }

    pub(crate) fn finished_count(&self) -> usize {
        self.finished_jobs.len()
    }

    /// Runs the pending jobs on `thread_count` threads, or on all host cores, and stores each
    /// result immediately. The first failure cancels the remaining jobs.
    ///
    /// After each job, `on_job_end` receives its design's name and whether any job has failed.
    pub(crate) fn execute(
        self,
        thread_count: Option<NonZeroUsize>,
        on_job_end: impl Fn(&str, bool) + Sync,
    ) -> Result<(), SweepError> {
        let next_index = AtomicUsize::new(0);
        let first_failure = OnceLock::new();
        let has_failed = || first_failure.get().is_some();
        let run_worker = || {
            while let Some(job) = self
                .pending_jobs
                .get(next_index.fetch_add(1, Ordering::Relaxed))
                && !has_failed()
            {
                if let Err(error) = self.run_and_save(job, has_failed) {
                    let _ = first_failure.set((job, error));
                }
                on_job_end(&job.design.name, has_failed());
            }
        };
        let thread_count = thread_count.map_or_else(|| self.select_thread_count(), usize::from);
        std::thread::scope(|scope| {
            // If a thread cannot be spawned, the other threads run its jobs.
            for _ in 1..thread_count.min(self.pending_jobs.len()) {
                let _ = std::thread::Builder::new().spawn_scoped(scope, run_worker);
            }
            run_worker();
        });
        let Some((job, error)) = first_failure.into_inner() else {
            return self.set_all_markers(Some(ReuseMarker::Unmerged));
        };
        // The user will change the command's inputs before retrying, which invalidates every run.
        if matches!(
            error,
            SweepError::CommandFailed { .. } | SweepError::NeverMeasured
        ) {
            self.set_all_markers(None)?;
        }
        Err(SweepError::with_context(
            format_job_name(job.input, job.design),
            error,
        ))
    }

    /// Runs `job`, and stores its statistics unless `is_canceled` stopped it early.
    fn run_and_save(
        &self,
        job: &SweepJob,
        is_canceled: impl Fn() -> bool,
    ) -> Result<(), SweepError> {
        match job.run(is_canceled)? {
            Some(statistics) => self.store.save_run(job, &statistics),
            None => Ok(()),
        }
    }

    /// Sets the reuse marker of each of this shard's guest runs to `marker`. `None` removes the
    /// markers, so that the stored results are not reused.
    fn set_all_markers(&self, marker: Option<ReuseMarker>) -> Result<(), SweepError> {
        let mut jobs = self.pending_jobs.iter().chain(&self.finished_jobs);
        jobs.try_for_each(|job| self.store.set_marker(job, marker))
    }

    /// Returns how many jobs fit on the host's cores. A guest uses two: for QEMU and for the
    /// engine.
    fn select_thread_count(&self) -> usize {
        let core_count = std::thread::available_parallelism().map_or(1, usize::from);
        let has_guest = self.pending_jobs.iter().any(|job| job.input.is_guest());
        if has_guest {
            core_count / 2
        } else {
            core_count
        }
    }
}
