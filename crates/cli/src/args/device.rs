//! The options that configure the module.

use std::path::PathBuf;

use pcmdimm_device::settings::SettingsSources;
use pcmdimm_device::{DeviceOptions, SettingsError};
use pcmdimm_units::{PAGE_SIZE, Size};

use super::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Module")]
pub(crate) struct DeviceArgs {
    /// A built-in profile; `pcmdimm profiles` lists them [default: hybrid]
    #[arg(long, value_name = "NAME", conflicts_with = "config")]
    pub(crate) profile: Option<String>,

    /// A TOML file of settings; `pcmdimm profiles NAME` prints a template
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Override one setting, such as media.write_latency=2us (repeatable)
    #[arg(long = "set", value_name = "KEY=VALUE")]
    assignments: Vec<String>,

    /// Store the module's data, wear and settings in this file, which is created on first use
    #[arg(long, value_name = "PATH")]
    pub(crate) image: Option<PathBuf>,

    /// The seed of all random number generators
    #[arg(long, value_name = "N", value_parser = values::parse_count::<u64>)]
    pub(crate) seed: Option<u64>,
}

impl DeviceArgs {
    pub(crate) fn to_options(&self) -> DeviceOptions {
        let mut options = self
            .assignments
            .iter()
            .fold(DeviceOptions::new(), DeviceOptions::set);
        if let Some(name) = &self.profile {
            options = options.profile(name);
        }
        if let Some(path) = &self.config {
            options = options.config(path);
        }
        if let Some(path) = &self.image {
            options = options.image(path);
        }
        if let Some(seed) = self.seed {
            options = options.seed(seed);
        }
        options
    }

    /// Returns whether `--set` or `--config` assigns `block.size`, even to the profile's value.
    pub(crate) fn assigns_block_size(&self) -> bool {
        let sources = SettingsSources {
            profile: self.profile.clone(),
            config: self.config.clone(),
            assignments: self.assignments.clone(),
            seed: self.seed,
        };
        let Ok(mut stored) = sources.resolve(None) else {
            return false;
        };
        // An image's `block.size` is immutable, so stored settings with a different size conflict
        // with the sources if and only if the sources assign it.
        let size = &mut stored.controller.block.size;
        *size = Size::new(size.bytes() + PAGE_SIZE);
        matches!(
            sources.resolve(Some(&stored)),
            Err(SettingsError::Immutable { .. })
        )
    }
}
