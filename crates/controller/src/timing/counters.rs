//! The counters from which the request and link statistics are computed.

use pcmdimm_media::{Interleave, WrappingTime};
use pcmdimm_units::Time;

use super::transaction::Transaction;
use crate::statistics::{
    DelayStatistics, LatencyBreakdown, LatencyRecorder, LinkStatistics, RequestStatistics,
    RequestsByKind, Timeline, TimelineRecorder,
};
use crate::{Config, Kind, Status, TransactionRecord};

// Indexes into `RequestCounters::by_kind`.
const READS: usize = 0;
const WRITES: usize = 1;
const FLUSHES: usize = 2;
const FENCES: usize = 3;
const DISCARDS: usize = 4;

/// The counters of one kind of request. A wait is the time from `due` to acceptance.
#[derive(Default)]
struct KindCounters {
    byte_count: u64,
    latency: LatencyRecorder,
    total_wait_ticks: u128,
    max_wait: Time,
    /// The maximum sum of a request's wait and its latency.
    max_response: Time,
}

impl KindCounters {
    fn to_statistics(&self) -> RequestStatistics {
        let count = self.latency.count();
        let latency_ns = self.latency.to_distribution();
        let mean_wait = ticks_to_ns(self.total_wait_ticks) / count.max(1) as f64;
        RequestStatistics {
            count,
            bytes: self.byte_count,
            wait_ns: DelayStatistics {
                mean: mean_wait,
                max: self.max_wait.as_ns_f64(),
            },
            response_ns: DelayStatistics {
                mean: mean_wait + latency_ns.mean,
                max: self.max_response.as_ns_f64(),
            },
            latency_ns,
        }
    }
}

fn ticks_to_ns(ticks: u128) -> f64 {
    ticks as f64 / Time::TICKS_PER_NS as f64
}

pub(crate) struct RequestCounters {
    /// When counting began, plus the time that is excluded.
    start_time: Time,
    /// `None` if the module has only one channel.
    interleave: Option<Interleave>,
    by_kind: [KindCounters; 5],
    persistent_writes: u64,
    /// Total ticks, in the order of [`LatencyBreakdown`]'s fields. Its `queue` is the remainder.
    ticks_by_cause: [u128; 6],
    timeline: TimelineRecorder,
    /// The time of the first rejection since a request was last accepted.
    stall_start: Option<Time>,
    total_stall: Time,
    pub link: LinkStatistics,
    pub mode_changes: u64,
    pub shutdown_write_backs: u64,
    pub poisoned_requests: u64,
}

impl RequestCounters {
    pub(super) fn new(start_time: Time, config: &Config) -> Self {
        let channel_count = config.channels as usize;
        Self {
            start_time,
            interleave: (channel_count > 1).then(|| config.channel_interleave()),
            by_kind: Default::default(),
            persistent_writes: 0,
            ticks_by_cause: Default::default(),
            timeline: TimelineRecorder::new(),
            stall_start: None,
            total_stall: Time::ZERO,
            link: LinkStatistics {
                requests_per_channel: vec![0; channel_count],
                bytes_per_channel: vec![0; channel_count],
                ..LinkStatistics::default()
            },
            mode_changes: 0,
            shutdown_write_backs: 0,
            poisoned_requests: 0,
        }
    }

    /// The time that the counters cover at `now`.
    pub(super) fn elapsed_at(&self, now: Time) -> Time {
        now - self.start_time
    }

    /// Subtracts `duration` from the elapsed time.
    pub(crate) fn exclude_time(&mut self, duration: Time) {
        self.start_time += duration;
    }

    /// Records that a request was rejected at `now`, which starts a stall for credits unless one is
    /// in progress.
    #[inline(always)]
    pub(super) fn record_rejection(&mut self, now: Time) {
        self.stall_start.get_or_insert(now);
    }

    /// Ends any stall for credits, because a request is accepted at `now`. Returns when that
    /// request began to wait: at `due` unless that is `Time::MAX`, and otherwise at the start of
    /// the stall, or `now` without one.
    #[inline(always)]
    pub(crate) fn record_acceptance(&mut self, now: Time, due: Time) -> Time {
        let Some(stall_start) = self.stall_start.take() else {
            return due.min(now);
        };
        self.link.credit_stalls += 1;
        self.total_stall = self.total_stall.wrapping_add(now.wrapping_sub(stall_start));
        // `due` has priority because, with several cores, another request may have been rejected.
        if due == Time::MAX {
            stall_start
        } else {
            due.min(now)
        }
    }

    /// Adds the bytes, wait and latency of the completed `transaction` to the counters of its kind.
    /// A read or write also counts in the timeline and in the latency by cause.
    #[inline(always)]
    pub(super) fn record_completion(&mut self, transaction: &Transaction) {
        let Transaction {
            record,
            causes,
            status,
            tag_lookup_latency,
            ..
        } = transaction;
        let kind_index = match record.kind {
            Kind::Read => READS,
            Kind::Write | Kind::PersistentWrite => WRITES,
            Kind::Flush => FLUSHES,
            Kind::Fence => FENCES,
            Kind::Discard => DISCARDS,
        };
        let wait = record.accepted.wrapping_sub(record.due);
        let latency = record.completed.wrapping_sub(record.accepted);
        let counters = &mut self.by_kind[kind_index];
        counters.byte_count = counters.byte_count.saturating_add(record.len);
        counters.latency.record_latency(latency);
        counters.total_wait_ticks += u128::from(wait.ticks());
        counters.max_wait = counters.max_wait.max(wait);
        counters.max_response = counters.max_response.max(wait.wrapping_add(latency));
        self.persistent_writes += u64::from(record.kind == Kind::PersistentWrite);
        self.poisoned_requests += u64::from(*status != Status::Ok);
        self.link.speculative_hits += u64::from(record.speculative_hit);
        if let Some(interleave) = self.interleave {
            self.record_channel_traffic(record, interleave);
        }
        if kind_index <= WRITES {
            let elapsed = self.elapsed_at(record.completed);
            self.timeline
                .record_bytes(elapsed, kind_index == WRITES, record.len);
            let time_in_module = record
                .ready
                .wrapping_sub(record.arrived)
                .wrapping_add(*tag_lookup_latency);
            let times = [
                latency - time_in_module,
                record.started.wrapping_sub(record.arrived),
                causes.near.wrapping_add(*tag_lookup_latency),
                causes.array,
                causes.write_wait,
                causes.maintenance_wait,
            ];
            for (total, time) in self.ticks_by_cause.iter_mut().zip(times) {
                *total += u128::from(time.ticks());
            }
        }
    }

    /// Counts a read or write on each channel that carries some of its bytes, and any other request
    /// on its own channel.
    #[inline(never)]
    fn record_channel_traffic(&mut self, record: &TransactionRecord, interleave: Interleave) {
        if !record.kind.is_read_or_write() {
            self.link.requests_per_channel[record.channel as usize] += 1;
            return;
        }
        for (channel, byte_count) in interleave.bytes_per_channel(record.address, record.len) {
            self.link.requests_per_channel[channel] += 1;
            self.link.bytes_per_channel[channel] += byte_count;
        }
    }

    pub(crate) fn request_statistics(&self) -> RequestsByKind {
        let [read, write, flush, fence, discard] =
            self.by_kind.each_ref().map(KindCounters::to_statistics);
        RequestsByKind {
            read,
            write,
            flush,
            fence,
            discard,
            persistent_writes: self.persistent_writes,
        }
    }

    /// Returns the total latency of the reads and writes by cause. Time with no recorded cause
    /// counts as `queue`.
    pub(crate) fn latency_breakdown(&self) -> LatencyBreakdown {
        let times = self.ticks_by_cause.map(ticks_to_ns);
        let total =
            self.by_kind[READS].latency.total_ns() + self.by_kind[WRITES].latency.total_ns();
        let queue = (total - times.iter().sum::<f64>()).max(0.0);
        let [link, fence, near, array, behind_write, behind_swap] = times;
        LatencyBreakdown {
            link,
            fence,
            near,
            array,
            behind_write,
            behind_swap,
            queue,
        }
    }

    pub(crate) fn timeline_until(&self, now: Time) -> Timeline {
        self.timeline.to_timeline(self.elapsed_at(now))
    }

    pub(crate) fn link_statistics(&self) -> LinkStatistics {
        let mut link = self.link.clone();
        link.credit_stall_ns = self.total_stall.as_ns_f64();
        // A single channel is not counted for each request, because it carries all of them.
        if self.interleave.is_none() {
            let request_count = self.by_kind.iter().map(|kind| kind.latency.count()).sum();
            link.requests_per_channel = vec![request_count];
            link.bytes_per_channel =
                vec![self.by_kind[READS].byte_count + self.by_kind[WRITES].byte_count];
        }
        link
    }
}
