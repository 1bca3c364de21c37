//! The embedded QEMU plugin, and a check that a QEMU can use it.

use std::process::{Command, Stdio};

use pcmdimm_guest::Qemu;

use crate::Error;
use pcmdimm_engine::memfd::{create_memfd, get_proc_path};

/// The plugin's shared library, which `build.rs` builds. QEMU loads it from an in-memory file.
pub const PLUGIN_LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libpcmdimm_plugin.so"));

/// Whether the plugin can make a QEMU's clock read the model's time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClockSupport {
    /// The plugin can control the clock.
    Available,
    /// The plugin cannot control the clock, for this reason.
    Unavailable(String),
}

/// Starts `qemu` with the plugin in its check mode, and parses the plugin's report.
pub fn check_plugin(qemu: &Qemu) -> Result<ClockSupport, Error> {
    let run_qemu = || {
        let library = create_memfd("pcmdimm-plugin", PLUGIN_LIBRARY)?;
        let path = get_proc_path(&library);
        let arguments =
            "-nodefaults -no-user-config -display none -machine q35 -accel tcg -m 16M -S";
        let mut command = Command::new(qemu.path());
        command
            .args(arguments.split(' '))
            .arg("-plugin")
            .arg(format!("file={},check=on", path.display()));
        command.stdin(Stdio::null()).output()
    };
    let output = run_qemu().map_err(Error::from_host_call("start QEMU with the plugin"))?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    match stdout
        .lines()
        .find_map(|line| line.strip_prefix("pcmdimm plugin: loaded; the clock "))
    {
        Some("can be taken") => Ok(ClockSupport::Available),
        Some(result) => Ok(ClockSupport::Unavailable(
            result.trim_start_matches("cannot be taken: ").into(),
        )),
        None => {
            let message = match String::from_utf8_lossy(&output.stderr).trim() {
                "" => output.status.to_string(),
                message => message.to_owned(),
            };
            Err(Error::PluginNotLoaded {
                version: qemu.version(),
                message,
            })
        }
    }
}
