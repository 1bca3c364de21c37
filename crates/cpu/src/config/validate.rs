//! The checks and the derived values that involve several `cpu.*` settings.

use pcmdimm_units::{LINE_SIZE, Size, Time};

use super::{ConfigError, SettingValue};
use crate::Config;

impl Config {
    /// Reports the first setting that is out of range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.check_ranges()?;
        let set_size = Size::new(u64::from(self.cache_ways) * LINE_SIZE);
        self.cache_size
            .check_range("cache_size", set_size..=Size::gib(1))
    }

    /// Reports the first inner cache or TLB that is larger than the level behind it.
    ///
    /// `cache_size` may be below the default inner sizes, since a replay has no other level, and
    /// the inclusive last level bounds what the others hold.
    pub fn validate_hierarchy(&self) -> Result<(), ConfigError> {
        let default = Self::default();
        let l1 = ("l1_size", self.l1_size);
        let instruction_cache = ("instruction_cache_size", self.instruction_cache_size);
        let l2 = ("l2_size", self.l2_size);
        check_inner_level(l1, l2)?;
        check_inner_level(instruction_cache, l2)?;
        for ((key, size), default_size) in [
            (l1, default.l1_size),
            (instruction_cache, default.instruction_cache_size),
            (l2, default.l2_size),
        ] {
            if size != default_size {
                check_inner_level((key, size), ("cache_size", self.cache_size))?;
            }
        }
        check_inner_level(
            ("tlb_entries", self.tlb_entries),
            ("l2_tlb_entries", self.l2_tlb_entries),
        )
    }

    /// The round trip between a core and the module, which a guest adds to the module's latency. It
    /// is `ram_latency` less `ram_device_latency`, or zero if the latter is zero.
    pub fn compute_path_latency(&self) -> Time {
        match self.ram_device_latency {
            Time::ZERO => Time::ZERO,
            device_latency => self.ram_latency - device_latency,
        }
    }
}

/// Fails if the size of the `inner` cache or TLB exceeds that of the `outer`. Each size comes with
/// the key of its setting, for the error message.
fn check_inner_level<T: SettingValue>(
    (inner_key, inner): (&str, T),
    (outer_key, outer): (&str, T),
) -> Result<(), ConfigError> {
    if inner.to_parameter() <= outer.to_parameter() {
        return Ok(());
    }
    Err(inner.make_error(
        inner_key,
        format!("at most cpu.{outer_key}, which is {outer}"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_settings_are_valid() {
        assert_eq!(Config::default().validate(), Ok(()));
    }

    #[test]
    fn error_names_the_key_the_value_and_the_range() {
        let config = Config {
            cache_ways: 0,
            ..Config::default()
        };
        assert_eq!(
            config.validate().unwrap_err().to_string(),
            "cpu.cache_ways = 0 is not allowed; use 1 to 64"
        );
    }

    #[test]
    fn cache_smaller_than_one_set_is_rejected() {
        let config = Config {
            cache_size: Size::new(512),
            ..Config::default()
        };
        assert_eq!(config.validate().unwrap_err().key, "cpu.cache_size");
    }
}
