//! The commands of the control socket, and their execution on a device.

use pcmdimm_device::statistics::text::describe_save;
use pcmdimm_device::{CacheMode, Device, Error, StickyRegister};
use pcmdimm_units::format::format_count_of;
use pcmdimm_units::{Size, Time};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// A command to a module. Its JSON form is an object such as `{"command": "power-cut"}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
#[serde(expecting = "an object such as {\"command\": \"status\"}")]
pub enum ControlCommand {
    /// Returns the current statistics.
    Statistics,
    /// Resets the statistics.
    ResetStatistics,
    /// Returns the module's [`StatusReport`](pcmdimm_device::StatusReport).
    Status,
    /// Cuts the power, which ends the module's process.
    PowerCut,
    /// Saves volatile memory to the backup flash.
    Save,
    /// Sets the cache mode of an address range.
    Mode {
        /// The new cache mode.
        mode: CacheMode,
        /// The first address.
        start: Size,
        /// The size of the range. The default extends to the end of the module.
        size: Option<Size>,
    },
    /// Reads a sticky register, after writing `value` if that is present.
    Register {
        /// The register to access.
        register: StickyRegister,
        /// The value to write.
        value: Option<u32>,
    },
    /// Adds wear to every line, then simulates time without power.
    Age {
        /// The time without power.
        idle: Time,
        /// The number of writes to add to each line.
        writes: u64,
    },
    /// Flips bits of a line.
    Inject {
        /// An address in the line.
        address: u64,
        /// The number of bits to flip. The default is one more than ECC corrects.
        bits: Option<u32>,
    },
    /// Starts a named phase of the statistics.
    Phase {
        /// The name of the phase.
        name: String,
    },
    /// Changes latencies until the module is switched off.
    Set {
        /// Assignments of the form `KEY=VALUE`.
        settings: Vec<String>,
    },
}

/// The result of a successful command.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ControlReply {
    /// The machine-readable result.
    pub json: Value,
    /// The human-readable result, without a final newline.
    pub text: String,
}

impl ControlReply {
    pub(crate) fn new(json: impl Serialize, text: impl Into<String>) -> Self {
        Self {
            json: serde_json::to_value(json).unwrap_or_default(),
            text: text.into(),
        }
    }
}

impl ControlCommand {
    /// Parses one line of JSON. The error is the message to return to the client.
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(line).map_err(|error| format!("that is not a command: {error}"))
    }

    /// Executes the command on `device`.
    ///
    /// [`PowerCut`](Self::PowerCut) only returns the status here, because [`Device::power_cut`]
    /// consumes the device.
    pub fn apply_to(&self, device: &mut Device) -> Result<ControlReply, Error> {
        Ok(match *self {
            Self::Statistics => {
                let statistics = device.statistics();
                ControlReply::new(&statistics, statistics.summary())
            }
            Self::ResetStatistics => {
                device.reset_statistics();
                ControlReply::new((), "the statistics are reset")
            }
            Self::Status | Self::PowerCut => {
                let report = device.build_status_report();
                ControlReply::new(report.json, report.text)
            }
            Self::Phase { ref name } => {
                device.mark_phase(name)?;
                ControlReply::new((), format!("the phase is now {name}"))
            }
            Self::Set { ref settings } => {
                device.set_latencies(settings)?;
                ControlReply::new((), format!("from now on {}", settings.join(", ")))
            }
            Self::Save => device
                .save_to_flash()
                .map(|save| ControlReply::new(save, describe_save(&save)))?,
            Self::Mode { mode, start, size } => {
                let start = start.bytes();
                let capacity = device.settings().controller.capacity();
                let end = size.map_or(capacity.bytes(), |size| start.saturating_add(size.bytes()));
                device.set_mode(start..end, mode)?;
                let name = json!(mode).as_str().unwrap_or_default().to_owned();
                ControlReply::new((), format!("{start:#x} to {end:#x} is now {name}"))
            }
            Self::Register { register, value } => {
                if let Some(value) = value {
                    device.set_sticky_register(register, value)?;
                }
                let value = device.sticky_register(register);
                ControlReply::new(value, format!("{value:#010x}"))
            }
            Self::Age { idle, writes } => {
                device.age(idle, writes)?;
                let mut text = format!(
                    "each line has taken {}",
                    format_count_of(writes, "more write")
                );
                if idle != Time::ZERO {
                    text += &format!(", followed by {idle} without power");
                }
                ControlReply::new((), text)
            }
            Self::Inject { address, bits } => {
                let correctable = device.settings().controller.ecc.correctable_bits;
                let bits = bits.unwrap_or(correctable + 1);
                device.inject_error(address, bits)?;
                let text =
                    format!("flipped {bits} bits at {address:#x}; ECC corrects {correctable}");
                ControlReply::new((), text)
            }
        })
    }
}
