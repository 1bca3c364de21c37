//! The options of the control socket, for its server (`run`, `serve`) and its clients (`ctl`,
//! `top`).

use std::path::PathBuf;

use anyhow::{Context, bail};
use pcmdimm_engine::EngineHandle;
use pcmdimm_engine::control::{
    ControlClient, ControlCommand, ControlListener, ControlReply, RunningModule, discover_modules,
};
use pcmdimm_engine::memory::send_command_from_guest;
use pcmdimm_vhost::SocketFile;

use super::values;

#[derive(clap::Args)]
pub(crate) struct ControlArgs {
    /// Also accept the commands of `pcmdimm ctl` and `top` on this socket, which has mode 0600
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
}

impl ControlArgs {
    /// Binds the `--control` socket, so that an invalid path fails before the module is powered on.
    pub(crate) fn bind_socket(&self) -> anyhow::Result<ControlServer> {
        let socket_file = self.control.as_ref().map(SocketFile::bind);
        Ok(ControlServer {
            listener: None,
            socket_file: socket_file.transpose().context("--control")?,
        })
    }
}

/// The server side of the control socket. It must outlive the module.
pub(crate) struct ControlServer {
    listener: Option<ControlListener>,
    socket_file: Option<SocketFile>,
}

impl ControlServer {
    /// Starts accepting commands for `engine`, on the default socket and on that of `--control`.
    pub(crate) fn start(&mut self, engine: EngineHandle) -> anyhow::Result<()> {
        let extra_socket = self
            .socket_file
            .as_ref()
            .map(|file| file.listener().try_clone());
        let listener = extra_socket
            .transpose()
            .and_then(|socket| ControlListener::start(engine, socket))
            .context("cannot open the control socket")?;
        self.listener = Some(listener);
        Ok(())
    }
}

/// Selects the running module that a client connects to.
#[derive(clap::Args)]
#[command(next_help_heading = "Target module (required only if several are running)")]
pub(crate) struct ControlTarget {
    /// The module that was started with this --control socket
    #[arg(long, value_name = "PATH", global = true, conflicts_with_all = ["image", "pid"])]
    control: Option<PathBuf>,

    /// The module that has this image open
    #[arg(long, value_name = "PATH", global = true)]
    image: Option<PathBuf>,

    /// The module in this process
    #[arg(long, value_name = "PID", global = true, value_parser = values::parse_count::<u32>)]
    pid: Option<u32>,
}

impl ControlTarget {
    /// Sends `command` to the selected module. In a guest, the default is that guest's module.
    pub(crate) fn send_command(&self, command: &ControlCommand) -> anyhow::Result<ControlReply> {
        let is_default = self.control.is_none() && self.image.is_none() && self.pid.is_none();
        if is_default && let Some(reply) = send_command_from_guest(command) {
            return Ok(reply?);
        }
        Ok(self.create_client()?.send_command(command)?)
    }

    /// Creates a client for the `--control` socket, or else for the one running module that matches
    /// `--pid` and `--image`.
    pub(crate) fn create_client(&self) -> anyhow::Result<ControlClient> {
        match &self.control {
            Some(path) => {
                ControlClient::from_path(path).with_context(|| path.display().to_string())
            }
            None => Ok(ControlClient::from_module(&self.find_module()?)?),
        }
    }

    /// Returns the running module that matches `--pid` and `--image`. Exactly one must match.
    fn find_module(&self) -> anyhow::Result<RunningModule> {
        let mut modules = list_running_modules()?;
        modules.retain(|module| {
            self.pid.is_none_or(|pid| module.pid() == pid)
                && self
                    .image
                    .as_ref()
                    .is_none_or(|image| module.has_image(image))
        });
        if modules.len() > 1 {
            let lines: Vec<_> = modules.iter().map(describe_module).collect();
            bail!(
                "several modules are running; select one with --pid or --image:\n{}",
                lines.join("\n")
            );
        }
        match (modules.pop(), &self.image, self.pid) {
            (Some(module), ..) => Ok(module),
            (None, Some(image), _) => bail!(
                "no module of yours is running on {}; for an image that is not in use, see `pcmdimm image`",
                image.display()
            ),
            (None, None, Some(pid)) => {
                bail!("process {pid} runs no module of yours; see `pcmdimm ctl list`")
            }
            (None, None, None) => {
                bail!("no module of yours is running; start one with `pcmdimm run` or `serve`")
            }
        }
    }
}

/// Returns the current user's running modules.
pub(crate) fn list_running_modules() -> anyhow::Result<Vec<RunningModule>> {
    discover_modules().context("cannot list the running modules; use --control with both commands")
}

/// Formats the process ID and command line of `module` as one line.
pub(crate) fn describe_module(module: &RunningModule) -> String {
    let bytes = std::fs::read(format!("/proc/{}/cmdline", module.pid())).unwrap_or_default();
    let command_line = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
    format!("{:>8}  {}", module.pid(), command_line.trim_end())
}
