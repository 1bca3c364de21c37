//! The accesses that the controller submits to the media, and their results.

use std::ops::RangeInclusive;

use pcmdimm_units::Time;

use crate::line::ALL_WORDS;

/// A byte address in the cell array, after wear leveling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MediaAddress(pub u64);

/// The operation of an access, which determines when it completes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// Completes when its last burst has crossed the bus.
    Read,
    /// Completes when its data is in a row buffer, or in the cells if there are no row buffers.
    Write,
    /// A write that completes when its data has reached the persistence domain.
    Persist,
}

/// The latency and energy of an array operation, relative to those of the nominal signal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SignalCost {
    extra_ticks: i32,
    energy_factor: f32,
}

impl SignalCost {
    pub(crate) const NOMINAL: Self = Self {
        extra_ticks: 0,
        energy_factor: 1.0,
    };

    /// Creates the cost of an operation that takes `actual_latency` instead of `nominal_latency`,
    /// and `energy_factor` times the nominal energy.
    pub fn new(nominal_latency: Time, actual_latency: Time, energy_factor: f32) -> Self {
        let extra_ticks = i128::from(actual_latency.ticks()) - i128::from(nominal_latency.ticks());
        Self {
            extra_ticks: extra_ticks.clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            energy_factor,
        }
    }

    /// Returns the latency, with this signal, of an operation that nominally takes `nominal`.
    #[inline]
    pub(crate) fn adjust_latency(self, nominal: Time) -> Time {
        match self.extra_ticks {
            0 => nominal,
            extra => Time::from_ticks(nominal.ticks().saturating_add_signed(extra.into())),
        }
    }

    #[inline]
    pub(crate) fn energy_factor(self) -> f64 {
        self.energy_factor.into()
    }
}

impl Default for SignalCost {
    fn default() -> Self {
        Self::NOMINAL
    }
}

/// Properties of an access that only the controller can know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccessMetadata {
    /// The module address minus the media address, wrapping.
    pub address_offset: u64,
    /// For a write, the mask of the words that it changes in each line that it covers.
    pub changed_words: u16,
    /// Whether this is a write that costs time and energy but causes no wear.
    pub is_synthetic: bool,
}

impl AccessMetadata {
    /// An ordinary access to whole lines, whose module and media addresses are equal.
    pub const DEFAULT: Self = Self {
        address_offset: 0,
        changed_words: ALL_WORDS,
        is_synthetic: false,
    };
}

/// A read or write of consecutive bytes of the media.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MediaAccess {
    /// The address of the first byte.
    pub address: MediaAddress,
    /// The length in bytes.
    pub len: u32,
    /// The operation.
    pub kind: AccessKind,
    /// Whether this is a wear-leveling move or a scrub. The time that other accesses wait for such
    /// maintenance is reported separately.
    pub is_maintenance: bool,
    /// Applies to the array read of a read, and to the array write that follows a write.
    pub signal: SignalCost,
    /// Further properties, for the translation cache and for wear.
    pub metadata: AccessMetadata,
}

impl MediaAccess {
    /// Creates a host access with the nominal signal.
    #[inline]
    pub fn new(kind: AccessKind, address: MediaAddress, len: u32) -> Self {
        Self {
            address,
            len,
            kind,
            is_maintenance: false,
            signal: SignalCost::NOMINAL,
            metadata: AccessMetadata::DEFAULT,
        }
    }
}

/// The timing of the part of an access that lies in one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccessCompletion {
    /// The `owner` that was passed to [`Media::enqueue_access`](crate::Media::enqueue_access).
    pub owner: u32,
    /// The completion time, which may be later than the event that reports it.
    pub end_time: Time,
    /// The duration of its own array operations and bursts.
    pub service_time: Time,
    /// The time that it waited for the array writes of other accesses.
    pub write_wait: Time,
    /// The time that it waited for maintenance.
    pub maintenance_wait: Time,
}

/// Writes to one row that have not reached the persistence domain, and will reach it together.
#[derive(Clone, Debug, PartialEq)]
pub struct InFlightRowWrites {
    /// The address of the row's first byte.
    pub row: MediaAddress,
    /// The sequence numbers of the first and the last write.
    pub sequence_numbers: RangeInclusive<u64>,
    /// The completed fraction of their array write, from 0 to 1.
    pub progress: f64,
}
