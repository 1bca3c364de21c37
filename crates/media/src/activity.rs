//! The media's activity counters, and the energy that is computed from them.

use pcmdimm_units::{Energy, LINE_SIZE, Time};

use crate::MediaConfig;

/// Counts of the operations that the media has performed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MediaActivity {
    /// Rows sensed.
    pub array_reads: u64,
    /// Rows programmed, completely or in part.
    pub array_writes: u64,
    /// Bytes sensed.
    pub bytes_read: u64,
    /// Bytes programmed.
    pub bytes_written: u64,
    /// Bursts sent to the controller.
    pub read_bursts: u64,
    /// Bursts received from the controller.
    pub write_bursts: u64,
    /// Accesses whose row was in a row buffer.
    pub buffer_hits: u64,
    /// Accesses whose row was not in a row buffer.
    pub buffer_misses: u64,
    /// Writes to a row that was already dirty, which need no additional array write.
    pub coalesced_writes: u64,
    /// Reads that started while another partition of their bank was being programmed.
    pub overlapped_reads: u64,
    /// Rows sensed by the stream prefetcher.
    pub prefetches: u64,
    /// Accesses that missed the translation cache.
    pub translation_misses: u64,
    /// `bytes_read`, with each byte weighted by the energy factor of its signal.
    pub(crate) weighted_bytes_read: f64,
    /// `bytes_written`, with each byte weighted by the energy factor of its signal.
    pub(crate) weighted_bytes_written: f64,
}

/// The media's energy, by component.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MediaEnergy {
    /// Sensing rows.
    pub array_read: Energy,
    /// Programming rows.
    pub array_write: Energy,
    /// Reading row buffers.
    pub buffer_read: Energy,
    /// Writing row buffers.
    pub buffer_write: Energy,
    /// Clocks and row buffer leakage.
    pub background: Energy,
}

impl MediaActivity {
    /// Returns a copy that also counts bytes which bypassed the bank queues, at the nominal signal.
    #[must_use]
    pub fn with_untimed_bytes(&self, bytes_read: u64, bytes_written: u64) -> Self {
        Self {
            bytes_read: self.bytes_read.saturating_add(bytes_read),
            bytes_written: self.bytes_written.saturating_add(bytes_written),
            weighted_bytes_read: self.weighted_bytes_read + bytes_read as f64,
            weighted_bytes_written: self.weighted_bytes_written + bytes_written as f64,
            ..self.clone()
        }
    }

    /// Computes the energy of this activity on `channel_count` channels, powered for `elapsed`.
    pub fn compute_energy(
        &self,
        config: &MediaConfig,
        channel_count: u32,
        elapsed: Time,
    ) -> MediaEnergy {
        let per_bit = config.to_effective().energy;
        let to_scaled_bits = |bytes: f64| bytes * 8.0 * per_bit.process_factor();
        let burst_bits = |burst_count: u64| to_scaled_bits(burst_count as f64 * LINE_SIZE as f64);
        let buffer_bytes =
            config.buffer_width.bytes() * u64::from(config.buffer_rows) * u64::from(channel_count);
        let cycle_count = elapsed.ticks() as f64 / config.cycle.ticks() as f64;
        MediaEnergy {
            array_read: per_bit.array_read * to_scaled_bits(self.weighted_bytes_read),
            array_write: per_bit.array_write * to_scaled_bits(self.weighted_bytes_written),
            buffer_read: per_bit.buffer_read * burst_bits(self.read_bursts),
            buffer_write: per_bit.buffer_write * burst_bits(self.write_bursts),
            background: per_bit.background * to_scaled_bits(buffer_bytes as f64 * cycle_count),
        }
    }
}
