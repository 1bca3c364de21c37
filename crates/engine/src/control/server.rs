//! The server side of the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

use super::discovery::generate_socket_name;
use super::{ControlCommand, ControlReply, is_peer_same_user};
use crate::EngineHandle;
use crate::event_flag::EventFlag;

/// The longest command, in bytes.
const MAX_COMMAND_SIZE: u64 = 4096;

/// Connections are served sequentially, so a stalled one is closed after this time.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);

/// Prevents a busy loop while `accept` keeps failing, as it does without a free descriptor.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(10);

/// A thread that executes control commands for a running module. Dropping it stops the thread.
///
/// Drop it only after the module is switched off: a client that cut the power waits until then.
#[derive(Debug)]
pub struct ControlListener {
    stop_event: Arc<EventFlag>,
    thread: Option<JoinHandle<()>>,
}

impl ControlListener {
    /// Listens on a new abstract socket name, and on `path_listener` if there is one.
    pub fn start(engine: EngineHandle, path_listener: Option<UnixListener>) -> io::Result<Self> {
        let image = engine
            .with_device(|device| device.image_path().map(ToOwned::to_owned))
            .map_err(io::Error::other)?;
        let address = SocketAddr::from_abstract_name(generate_socket_name(image.as_deref()))?;
        let mut listeners = Vec::from_iter(path_listener);
        listeners.push(UnixListener::bind_addr(&address)?);
        for listener in &listeners {
            listener.set_nonblocking(true)?;
        }
        let stop_event = Arc::new(EventFlag::new()?);
        let thread = thread::Builder::new().name("control".into()).spawn({
            let stop_event = Arc::clone(&stop_event);
            move || accept_connections(&listeners, &stop_event, &engine)
        })?;
        Ok(Self {
            stop_event,
            thread: Some(thread),
        })
    }
}

impl Drop for ControlListener {
    fn drop(&mut self) {
        self.stop_event.raise();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Serves connections on `listeners` until `stop_event` is raised.
fn accept_connections(listeners: &[UnixListener], stop_event: &EventFlag, engine: &EngineHandle) {
    // Stays open until this thread ends, so that the client waits for the module to be off.
    let mut power_cut_connection = None;
    loop {
        let mut poll_fds = vec![PollFd::new(stop_event, PollFlags::IN)];
        for listener in listeners {
            poll_fds.push(PollFd::new(listener, PollFlags::IN));
        }
        if poll(&mut poll_fds, None).is_ok() && !poll_fds[0].revents().is_empty() {
            return;
        }
        for listener in listeners {
            let result = listener
                .accept()
                .and_then(|(stream, _)| serve_connection(stream, engine));
            match result {
                Ok(stream) if engine.is_power_cut() => {
                    _ = power_cut_connection.get_or_insert(stream)
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => {
                    log::debug!("control socket: {error}");
                    thread::sleep(ACCEPT_RETRY_DELAY);
                }
            }
        }
    }
}

/// Reads one command, executes it and writes the reply. Returns the connection, still open.
fn serve_connection(mut stream: UnixStream, engine: &EngineHandle) -> io::Result<UnixStream> {
    if !is_peer_same_user(&stream)? {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    stream.set_read_timeout(Some(CONNECTION_TIMEOUT))?;
    stream.set_write_timeout(Some(CONNECTION_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new((&stream).take(MAX_COMMAND_SIZE)).read_until(b'\n', &mut line)?;
    let reply = ControlCommand::parse(&line).and_then(|command| execute_command(command, engine));
    stream.write_all((serde_json::to_string(&reply)? + "\n").as_bytes())?;
    Ok(stream)
}

/// Executes `command` on a running engine. The error is the message for the client.
fn execute_command(command: ControlCommand, engine: &EngineHandle) -> Result<ControlReply, String> {
    match command {
        ControlCommand::Statistics => {
            let statistics = engine
                .collect_statistics()
                .map_err(|error| error.to_string())?;
            Ok(ControlReply::new(&statistics, statistics.summary()))
        }
        ControlCommand::PowerCut => {
            engine.cut_power();
            Ok(ControlReply::new((), "the power is cut"))
        }
        _ => engine
            .with_device(move |device| command.apply_to(device))
            .map_err(|error| error.to_string())?
            .map_err(|error| error.to_string()),
    }
}
