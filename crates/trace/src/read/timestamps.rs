//! Removes the clock offset from a trace's timestamps, and counts those that are out of order.

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_units::Time;

use crate::{Format, IssueTime, RecordBatch};

/// If another tool's trace starts this late, its clock counts from an epoch, a boot or a checkpoint.
/// In the project's own format, a time is defined to count from the start of the replay.
const MIN_CLOCK_OFFSET: Time = Time::from_us(1000);

#[derive(Default)]
pub(super) struct TimestampNormalizer {
    /// The offset that is subtracted from every timestamp. `None` before the first request.
    clock_offset: Option<Time>,
    max_timestamp: Time,
    out_of_order_count: u64,
}

impl TimestampNormalizer {
    /// Subtracts the clock offset from the absolute times of `batch`, from record `first_index` on
    /// and in its statistics reset, and counts the out-of-order timestamps. The offset is the
    /// trace's first timestamp if `start_at_first` is set, or if that is at least
    /// `MIN_CLOCK_OFFSET` in a non-native `format`; otherwise it is 0.
    pub(super) fn normalize_batch(
        &mut self,
        batch: &mut RecordBatch,
        first_index: usize,
        format: Format,
        settings: &TraceSettings,
    ) {
        let records = &mut batch.records[first_index..];
        if let (None, Some(record)) = (self.clock_offset, records.first()) {
            let first = if let IssueTime::At(time) = record.issue_time {
                time
            } else {
                Time::ZERO
            };
            let has_clock_offset = format != Format::Pcmdimm && first >= MIN_CLOCK_OFFSET;
            self.clock_offset = Some(if settings.start_at_first || has_clock_offset {
                first
            } else {
                Time::ZERO
            });
        }
        // Local copies stay in registers.
        let mut max_timestamp = self.max_timestamp;
        let mut out_of_order_count = self.out_of_order_count;
        for record in &*records {
            if let IssueTime::At(time) = record.issue_time {
                out_of_order_count += u64::from(time < max_timestamp);
                max_timestamp = max_timestamp.max(time);
            }
        }
        self.max_timestamp = max_timestamp;
        self.out_of_order_count = out_of_order_count;
        if let Some(clock_offset) = self
            .clock_offset
            .filter(|&clock_offset| clock_offset > Time::ZERO)
        {
            for issue_time in records
                .iter_mut()
                .map(|record| &mut record.issue_time)
                .chain(&mut batch.statistics_reset)
            {
                if let IssueTime::At(time) = issue_time {
                    *time -= clock_offset;
                }
            }
        }
    }

    pub(super) fn describe_out_of_order_requests(&self) -> Option<String> {
        (self.out_of_order_count > 0).then(|| {
            format!(
                "requests whose timestamps are out of order, and that were issued in file \
                 order: {}; sort the trace by time",
                self.out_of_order_count
            )
        })
    }
}
