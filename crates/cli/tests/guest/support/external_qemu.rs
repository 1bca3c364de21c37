//! Starts QEMU as a user would: from a shell, with the arguments that `serve` printed.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use pcmdimm_guest::{Kernel, Qemu};

use crate::common::{REPOSITORY_ROOT, Sandbox};

const TIMEOUT: Duration = Duration::from_secs(120);

/// A QEMU process, which is killed on drop.
pub(crate) struct ExternalQemu {
    process: Child,
    /// The serial port's lines.
    console: Receiver<String>,
    monitor_socket: PathBuf,
}

impl ExternalQemu {
    /// Starts a machine with `extra_args` and the options in `serve_output`.
    pub(crate) fn start(sandbox: &Sandbox, serve_output: &str, extra_args: &[&str]) -> Self {
        let options: Vec<_> = serve_output
            .lines()
            .filter(|line| !line.starts_with('#'))
            .collect();
        let script = format!(
            "exec \"$0\" -machine q35 -cpu max -nodefaults -display none \
             -serial stdio -monitor unix:monitor,server=on,wait=off \"$@\" {}",
            options.join("\n")
        );
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script])
            .arg(Qemu::find().unwrap().path())
            .args(extra_args)
            .current_dir(sandbox.directory());
        let mut process = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap())
            .split(b'\n')
            .flatten();
        let lines = lines.map(|line| String::from_utf8_lossy(&line).trim_end().to_owned());
        let mut lines = lines.inspect(|line| println!("{line}"));
        let (sender, console) = mpsc::channel();
        std::thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        Self {
            process,
            console,
            monitor_socket: sandbox.join("monitor"),
        }
    }

    /// Like [`Self::start`], but boots Linux to a shell, with the kernel arguments in
    /// `serve_output`.
    pub(crate) fn boot(sandbox: &Sandbox, serve_output: &str, extra_args: &[&str]) -> Self {
        let kernel = Kernel::find().unwrap();
        let script = format!("{REPOSITORY_ROOT}/guest-tests/own-vm/make-initramfs.sh");
        let archive = Command::new(script)
            .arg(kernel.modules_directory().unwrap())
            .output()
            .unwrap();
        assert!(
            archive.status.success(),
            "{}",
            String::from_utf8_lossy(&archive.stderr)
        );
        sandbox.write("initramfs", archive.stdout);

        let kernel_args = serve_output
            .lines()
            .find_map(|line| line.strip_prefix("#   "))
            .unwrap_or_default();
        let command_line =
            format!("console=ttyS0 quiet no_timer_check cryptomgr.notests {kernel_args}");
        let root_share =
            "local,path=/,mount_tag=host,security_model=none,multidevs=remap,readonly=on";
        let image = kernel.path().to_str().unwrap();
        let linux_args = [
            "-kernel",
            image,
            "-initrd",
            "initramfs",
            "-append",
            &command_line,
            "-virtfs",
            root_share,
        ];
        let mut qemu = Self::start(sandbox, serve_output, &[&linux_args, extra_args].concat());
        qemu.read_until("guest is up");
        qemu
    }

    /// Reads the console up to a line that contains `marker`. Returns the preceding text and that
    /// line.
    #[track_caller]
    pub(crate) fn read_until(&mut self, marker: &str) -> (String, String) {
        let mut preceding_text = String::new();
        loop {
            match self.console.recv_timeout(TIMEOUT) {
                Ok(line) if line.contains(marker) => return (preceding_text, line),
                Ok(line) => preceding_text += &(line + "\n"),
                Err(error) => panic!("no {marker:?} on the console ({error}):\n{preceding_text}"),
            }
        }
    }

    pub(crate) fn send_line(&mut self, line: &str) {
        println!("$ {line}");
        writeln!(self.process.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    /// Runs a shell command that must succeed, and returns its output.
    #[track_caller]
    pub(crate) fn run_shell_command(&mut self, command: &str) -> String {
        self.send_line(&format!("{command}; echo exit status $?"));
        let (output, status) = self.read_until("exit status");
        assert_eq!(status, "exit status 0", "{command}:\n{output}");
        output.trim().to_owned()
    }

    /// Sends `command` to QEMU's monitor, and waits for its next prompt.
    pub(crate) fn send_monitor_command(&self, command: &str) {
        let mut monitor = UnixStream::connect(&self.monitor_socket).unwrap();
        monitor.set_read_timeout(Some(TIMEOUT)).unwrap();
        writeln!(monitor, "{command}").unwrap();
        let mut reply = String::new();
        let mut byte = [0];
        while reply.matches("(qemu) ").count() < 2 {
            monitor.read_exact(&mut byte).unwrap();
            reply.push(byte[0].into());
        }
    }
}

impl Drop for ExternalQemu {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
