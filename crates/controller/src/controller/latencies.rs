//! Changing the latencies of a running module.

use pcmdimm_media::{ConfigError, Storage};

use super::Controller;
use crate::Config;

impl<S: Storage> Controller<S> {
    /// The settings that [`set_latencies`](Self::set_latencies) applies.
    pub const LIVE_SETTINGS: [&'static str; 6] = [
        "media.read_latency",
        "media.write_latency",
        "near.read_latency",
        "near.write_latency",
        "near.row_miss_latency",
        "near.tag_latency",
    ];

    /// Applies the [`LIVE_SETTINGS`](Self::LIVE_SETTINGS) of `requested` to the accesses that start
    /// from now on. The other settings of `requested` are ignored.
    pub fn set_latencies(&mut self, requested: &Config) -> Result<(), ConfigError> {
        let mut config = self.config().clone();
        config.media.read_latency = requested.media.read_latency;
        config.media.write_latency = requested.media.write_latency;
        config.near.read_latency = requested.near.read_latency;
        config.near.write_latency = requested.near.write_latency;
        config.near.row_miss_latency = requested.near.row_miss_latency;
        config.near.tag_latency = requested.near.tag_latency;
        config.validate()?;
        self.module.system.set_latencies(&config);
        self.module.config = config;
        Ok(())
    }
}
