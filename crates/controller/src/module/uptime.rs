//! How long the module has been on. It is stored as a JSON string such as `"185.5ns"`.

use pcmdimm_media::Storage;
use pcmdimm_units::Time;

use crate::records::{RecordError, RecordSlot};

pub(super) struct Uptime {
    /// The powered time before this controller was created.
    earlier_runs: Time,
    /// The virtual time of this controller that was spent switching off.
    off_time: Time,
}

impl Uptime {
    /// Reads the powered time of earlier runs from `storage`; it is zero for a new module.
    pub(super) fn load(storage: &mut dyn Storage) -> Result<Self, RecordError> {
        let earlier_runs = match RecordSlot::PoweredTime.load_record::<String>(storage)? {
            Some(text) => parse_powered_time(&text)?,
            None => Time::ZERO,
        };
        Ok(Self {
            earlier_runs,
            off_time: Time::ZERO,
        })
    }

    pub(super) fn store(&self, storage: &mut dyn Storage, now: Time) {
        RecordSlot::PoweredTime.store_record(storage, &self.total_at(now).to_string());
    }

    /// The powered time over the module's whole life, at the virtual time `now`.
    pub(super) fn total_at(&self, now: Time) -> Time {
        self.earlier_runs + (now - self.off_time)
    }

    /// Records that `duration` of virtual time was spent switching off.
    pub(super) fn exclude_time(&mut self, duration: Time) {
        self.off_time += duration;
    }
}

/// Parses a stored time. The sum over many runs can exceed the 70 years that `Time`'s parser
/// accepts, so a time that is well-formed but too long becomes [`Time::MAX`].
fn parse_powered_time(text: &str) -> Result<Time, RecordError> {
    text.parse().or_else(|cause| {
        let suffix = text.trim_start_matches(|character: char| character.is_ascii_digit());
        let is_too_long = suffix.len() < text.len() && format!("0{suffix}").parse::<Time>().is_ok();
        if is_too_long {
            Ok(Time::MAX)
        } else {
            Err(RecordSlot::PoweredTime.to_error(cause))
        }
    })
}
