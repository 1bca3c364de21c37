//! Usage tracking, after US patent 9,600,407: the signals of an access depend on how often its set
//! of addresses was written, and how long ago.

mod config;
mod decoder;
mod placement;
mod sets;
mod tables;

use pcmdimm_media::aging::{CellModel, ReadSignal, Thresholds};
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{LINE_SIZE, Time};
use serde::{Deserialize, Serialize};

pub use config::{SignatureRow, ThresholdRow, UsageConfig};
pub(crate) use decoder::ArrayGeometry;
pub use decoder::DecoderKind;
use decoder::{MAX_RUN_SHIFT, SetDecoder};
use placement::CommandFields;
pub use placement::TrackerPlacement;
use sets::UsageSets;
use tables::RangeTable;
pub(crate) use tables::Signature;

const WRITE_SET_SPACES: [Space; 2] = [Space(16), Space(17)];
const READ_SET_SPACES: [Space; 2] = [Space(18), Space(19)];

/// The statistics of usage tracking.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UsageStatistics {
    /// The number of tracked sets, for writes and for reads together.
    pub sets: u64,
    /// The number of lines written with each row of the signature table.
    pub writes_by_signature: Vec<u64>,
    /// The bytes that the placement added to commands on the channel.
    pub channel_bytes: u64,
    /// The bits that were not programmed, because a pre-read found them unchanged.
    pub bits_skipped: u64,
}

/// The decoder and both lookups: from a line to its usage, and from usage to signals.
///
/// Lines are the media's, after wear levelling, and times are the module's age. A disabled tracker
/// has no sets, and one row in each table.
#[derive(Clone, Debug)]
pub(crate) struct UsageTracker {
    write_sets: UsageSets,
    /// `None` if reads use `write_sets`.
    read_sets: Option<UsageSets>,
    /// Keyed by the writes per line.
    signatures: RangeTable<f64, Signature>,
    /// Keyed by the time since the last write.
    thresholds: RangeTable<Time, Thresholds>,
    read_signals: Vec<ReadSignal>,
    run_length: u64,
    extra_bytes: (u64, u64),
}

impl UsageTracker {
    pub(crate) fn new(config: &UsageConfig, geometry: ArrayGeometry, cells: &CellModel) -> Self {
        if !config.enabled {
            return Self::new_disabled(geometry, cells);
        }
        let write_decoders = build_write_decoders(config, &geometry);
        let read_decoders = build_read_decoders(config, &geometry);
        let create_sets =
            |decoders, spaces| UsageSets::new(decoders, config.row_weight, geometry, spaces);
        let write_sets = create_sets(&write_decoders, WRITE_SET_SPACES);
        let read_sets =
            (read_decoders != write_decoders).then(|| create_sets(&read_decoders, READ_SET_SPACES));
        let fields = CommandFields {
            set_identifier_size: write_sets.identifier_size()
                + read_sets.as_ref().map_or(0, UsageSets::identifier_size),
            threshold_count: cells.level_count() as u64 - 1,
            has_pre_read: config.pre_read,
        };
        let signatures = match &config.signatures[..] {
            [] => tables::build_signature_table(&tables::derive_signature_rows(cells), cells),
            rows => tables::build_signature_table(rows, cells),
        };
        let thresholds = match &config.thresholds[..] {
            [] => tables::derive_threshold_table(cells),
            rows => tables::build_threshold_table(rows),
        };
        let mut read_signals: Vec<_> = signatures.values.iter().map(|row| row.read).collect();
        read_signals.dedup();
        let read_run_length = read_sets.as_ref().map_or(u64::MAX, UsageSets::run_length);
        Self {
            signatures,
            thresholds,
            read_signals,
            run_length: write_sets.run_length().min(read_run_length),
            extra_bytes: config.placement.extra_bytes(&fields),
            write_sets,
            read_sets,
        }
    }

    /// Creates a tracker that gives every access the nominal signals and thresholds.
    fn new_disabled(geometry: ArrayGeometry, cells: &CellModel) -> Self {
        Self {
            write_sets: UsageSets::new(&[], 0.0, geometry, WRITE_SET_SPACES),
            read_sets: None,
            signatures: tables::build_signature_table(&[SignatureRow::default()], cells),
            thresholds: RangeTable::from_iter([(Time::ZERO, cells.nominal_thresholds())]),
            read_signals: vec![ReadSignal::NOMINAL],
            run_length: 1 << MAX_RUN_SHIFT,
            extra_bytes: (0, 0),
        }
    }

    /// Returns a power of two such that each aligned run of that many consecutive lines shares its
    /// sets and signals.
    #[inline(always)]
    pub(crate) fn run_length(&self) -> u64 {
        self.run_length
    }

    /// The length of the aligned runs of lines that share a last write time, or `None` if the
    /// thresholds do not depend on that time.
    pub(crate) fn threshold_run_length(&self) -> Option<u64> {
        let sets = self.read_sets.as_ref().unwrap_or(&self.write_sets);
        (self.thresholds.values.len() > 1).then(|| sets.run_length())
    }

    pub(crate) fn set_count(&self) -> u64 {
        self.write_sets.set_count() + self.read_sets.as_ref().map_or(0, UsageSets::set_count)
    }

    /// The bytes that `usage_tracking.placement` adds on the channel to a read command and to a
    /// write command, in that order.
    pub(crate) fn extra_bytes(&self) -> (u64, u64) {
        self.extra_bytes
    }

    pub(crate) fn signatures(&self) -> &[Signature] {
        &self.signatures.values
    }

    /// The read signals of the signatures, without consecutive duplicates.
    pub(crate) fn read_signals(&self) -> &[ReadSignal] {
        &self.read_signals
    }

    /// Returns all the rows of read thresholds that can apply to data written at most `max_age`
    /// ago.
    pub(crate) fn thresholds_up_to(&self, max_age: Time) -> &[Thresholds] {
        &self.thresholds.values[..=self.thresholds.find_row(max_age)]
    }

    pub(crate) fn all_thresholds(&self) -> &[Thresholds] {
        &self.thresholds.values
    }

    /// Returns the index in `signatures` of the read and write signals for `line`, selected by the
    /// write count of its sets. `aged_writes` is the number of writes that aging added to every
    /// line, which the sets do not count.
    #[inline(always)]
    pub(crate) fn signature_index(
        &mut self,
        storage: &mut dyn Storage,
        line: u64,
        aged_writes: u64,
    ) -> usize {
        if self.signatures.values.len() == 1 {
            return 0;
        }
        let write_count = aged_writes as f64 + self.write_sets.estimate_write_count(storage, line);
        self.signatures.find_row(write_count)
    }

    /// The thresholds with which `line` is read at `now`.
    pub(crate) fn read_thresholds(
        &mut self,
        storage: &mut dyn Storage,
        line: u64,
        now: Time,
    ) -> Thresholds {
        let data_age = now - self.timestamp_sets().last_write_time(storage, line);
        self.thresholds.values[self.thresholds.find_row(data_age)]
    }

    /// The wear of a line after `write_count` writes, if all lines of its set are written equally.
    pub(crate) fn wear_after(&self, write_count: f64) -> f64 {
        let spans = self.signatures.spans_up_to(write_count);
        spans
            .map(|(count, signature)| count * signature.wear_per_write)
            .sum()
    }

    /// Returns the read and write signals for a set whose lines have had `write_count` writes each.
    pub(crate) fn signature_after(&self, write_count: f64) -> &Signature {
        &self.signatures.values[self.signatures.find_row(write_count)]
    }

    /// Adds `write_count` line writes that reached the cells to the write sets that contain `line`.
    #[inline(always)]
    pub(crate) fn count_writes(&mut self, storage: &mut dyn Storage, line: u64, write_count: u64) {
        self.write_sets.count_writes(storage, line, write_count);
    }

    /// Records `now`, the module's age, as the last write time of the sets that select the read
    /// thresholds of `line`.
    #[inline(always)]
    pub(crate) fn record_write_time(&mut self, storage: &mut dyn Storage, line: u64, now: Time) {
        self.timestamp_sets().record_write_time(storage, line, now);
    }

    /// The sets whose last write times select the read thresholds.
    #[inline(always)]
    fn timestamp_sets(&mut self) -> &mut UsageSets {
        self.read_sets.as_mut().unwrap_or(&mut self.write_sets)
    }

    pub(crate) fn write_to_storage(&mut self, storage: &mut dyn Storage) {
        self.write_sets.write_to_storage(storage);
        if let Some(sets) = &mut self.read_sets {
            sets.write_to_storage(storage);
        }
    }
}

/// Returns the mappings from lines to write sets that `config` specifies: two for `row-column`, and
/// otherwise one.
fn build_write_decoders(config: &UsageConfig, geometry: &ArrayGeometry) -> Vec<SetDecoder> {
    let lines_per_set = config.set_size.bytes() / LINE_SIZE;
    SetDecoder::for_kind(
        config.decoder,
        lines_per_set,
        config.address_bits / LINE_SIZE,
        geometry,
    )
}

/// Returns the mappings from lines to read sets. Each read setting of `config` that is unset takes
/// the value of the corresponding write setting.
fn build_read_decoders(config: &UsageConfig, geometry: &ArrayGeometry) -> Vec<SetDecoder> {
    let mut resolved = config.clone();
    if config.read_decoder != DecoderKind::Same {
        resolved.decoder = config.read_decoder;
    }
    if config.read_set_size.bytes() != 0 {
        resolved.set_size = config.read_set_size;
    }
    if config.read_address_bits != 0 {
        resolved.address_bits = config.read_address_bits;
    }
    build_write_decoders(&resolved, geometry)
}
