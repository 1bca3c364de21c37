//! The settings under `usage_tracking`.

use pcmdimm_media::aging::{ReadSignal, WriteSignal};
use pcmdimm_media::{ConfigError, check_setting};
use pcmdimm_units::{LINE_SIZE, Size, Time};
use serde::{Deserialize, Serialize};

use super::{DecoderKind, TrackerPlacement};

/// The maximum number of rows in a range table.
const MAX_ROW_COUNT: usize = 256;

/// Usage tracking: which addresses are counted together, and what signals their counts choose.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct UsageConfig {
    /// Whether signals follow usage. If not, every access has the nominal signal and thresholds.
    pub enabled: bool,
    /// How addresses are grouped into the sets whose write counts choose the signatures.
    pub decoder: DecoderKind,
    /// The size of each write set.
    pub set_size: Size,
    /// For the decoder `address-bits`, a mask of the address bits that name the set.
    pub address_bits: u64,
    /// The decoder of the sets whose last-write times choose the read thresholds.
    pub read_decoder: DecoderKind,
    /// The size of each read set; 0 for `set_size`.
    pub read_set_size: Size,
    /// The address bits of the read sets; 0 for `address_bits`.
    pub read_address_bits: u64,
    /// For the decoder `row-column`, the weight of the row's count. The column's has the rest.
    pub row_weight: f64,
    /// Which side of the channel holds the decoder and the lookups.
    pub placement: TrackerPlacement,
    /// The time on the channel of each byte that the placement adds to a command.
    pub byte_time: Time,
    /// Whether a write reads first, and programs only the cells that differ.
    pub pre_read: bool,
    /// Signatures by write count. If empty, the table is derived from the cell model.
    pub signatures: Vec<SignatureRow>,
    /// Read thresholds by time since the last write. If empty, the table is derived from the cell
    /// model.
    pub thresholds: Vec<ThresholdRow>,
}

/// The signals for the sets in one range of write counts, which ends where the next row's begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SignatureRow {
    /// Where the range begins: the set's write count, divided by the lines in the set.
    pub from_writes: f64,
    /// The signal of a write.
    pub write: WriteSignal,
    /// The signal of a read, and of a write's pre-read.
    pub read: ReadSignal,
}

/// The read thresholds for one range of times, which ends where the next row's begins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ThresholdRow {
    /// Where the range begins: the time since the last write to the set.
    pub after: Time,
    /// The resistances that divide the levels, rising, in log10 of ohms: one for cells of one bit,
    /// three for cells of two.
    pub log_ohms: Vec<f64>,
}

impl Default for UsageConfig {
    fn default() -> Self {
        Self {
            enabled: false,
            decoder: DecoderKind::Contiguous,
            set_size: Size::kib(64),
            address_bits: 0x3fff_0000,
            read_decoder: DecoderKind::Same,
            read_set_size: Size::ZERO,
            read_address_bits: 0,
            row_weight: 0.5,
            placement: TrackerPlacement::Module,
            byte_time: Time::from_ticks(10),
            pre_read: false,
            signatures: Vec::new(),
            thresholds: Vec::new(),
        }
    }
}

/// Fails with an error for the `value` of the setting `usage_tracking.{key}`.
fn reject_setting(
    key: &str,
    value: impl std::fmt::Display,
    allowed: &str,
) -> Result<(), ConfigError> {
    check_setting(false, &format!("usage_tracking.{key}"), value, allowed)
}

impl UsageConfig {
    /// Checks every value, for cells of `bits_per_cell`.
    pub(crate) fn validate(&self, bits_per_cell: u8) -> Result<(), ConfigError> {
        if self.decoder == DecoderKind::Same {
            let kinds = "contiguous, interleaved, address-bits, row, column or row-column";
            return reject_setting("decoder", "same", kinds);
        }
        let sizes = Size::new(LINE_SIZE)..=Size::gib(1 << 20);
        ConfigError::check_power_of_two("usage_tracking.set_size", self.set_size, sizes.clone())?;
        if self.read_set_size != Size::ZERO {
            ConfigError::check_power_of_two(
                "usage_tracking.read_set_size",
                self.read_set_size,
                sizes,
            )?;
        }
        for (key, mask) in [
            ("address_bits", self.address_bits),
            ("read_address_bits", self.read_address_bits),
        ] {
            if mask & (LINE_SIZE - 1) != 0 || mask >> 50 != 0 {
                return reject_setting(key, format_args!("{mask:#x}"), "a mask of bits 6 to 49");
            }
        }
        ConfigError::check_range("usage_tracking.row_weight", self.row_weight, 0.0..=1.0)?;
        ConfigError::check_range(
            "usage_tracking.byte_time",
            self.byte_time,
            Time::ZERO..=Time::from_us(1),
        )?;
        self.validate_signatures()?;
        self.validate_thresholds((1 << bits_per_cell) - 1)
    }

    /// Checks that the rows of `signatures` start at 0 writes and ascend, and that each signal
    /// factor is from 0.1 to 10.
    fn validate_signatures(&self) -> Result<(), ConfigError> {
        let starts: Vec<_> = self.signatures.iter().map(|row| row.from_writes).collect();
        check_range_starts("signatures", "from_writes", &starts, 0.0)?;
        for (index, SignatureRow { write, read, .. }) in self.signatures.iter().enumerate() {
            for (key, value) in [
                ("write.pulse_width", write.pulse_width),
                ("write.voltage", write.voltage),
                ("write.current", write.current),
                ("read.pulse_width", read.pulse_width),
                ("read.voltage", read.voltage),
            ] {
                let key = format!("usage_tracking.signatures[{index}].{key}");
                ConfigError::check_range(&key, value, 0.1..=10.0)?;
            }
        }
        Ok(())
    }

    /// Checks that the rows of `thresholds` start at time 0 and ascend, and that each has
    /// `threshold_count` sorted values from 0 to 12.
    fn validate_thresholds(&self, threshold_count: usize) -> Result<(), ConfigError> {
        let starts: Vec<_> = self.thresholds.iter().map(|row| row.after).collect();
        check_range_starts("thresholds", "after", &starts, Time::ZERO)?;
        for (index, ThresholdRow { log_ohms, .. }) in self.thresholds.iter().enumerate() {
            let is_in_range = log_ohms.iter().all(|value| (0.0..=12.0).contains(value));
            if log_ohms.len() != threshold_count || !log_ohms.is_sorted() || !is_in_range {
                return reject_setting(
                    &format!("thresholds[{index}].log_ohms"),
                    format_args!("{log_ohms:?}"),
                    &format!("a rising list of {threshold_count}, each from 0 to 12"),
                );
            }
        }
        Ok(())
    }
}

/// Checks that the ranges of `table` cover every key once: their `starts`, which are the values of
/// `field`, must begin at `zero` and rise.
fn check_range_starts<K>(table: &str, field: &str, starts: &[K], zero: K) -> Result<(), ConfigError>
where
    K: PartialOrd + std::fmt::Display,
{
    if starts.len() > MAX_ROW_COUNT {
        let allowed = format!("at most {MAX_ROW_COUNT} rows");
        return reject_setting(table, format_args!("{} rows", starts.len()), &allowed);
    }
    for (index, start) in starts.iter().enumerate() {
        let (is_valid, allowed) = match index {
            0 => (*start == zero, "0 in the first row"),
            _ => (*start > starts[index - 1], "more than in the row before"),
        };
        if !is_valid {
            return reject_setting(&format!("{table}[{index}].{field}"), start, allowed);
        }
    }
    Ok(())
}
