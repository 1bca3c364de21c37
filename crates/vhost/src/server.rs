//! The server thread, which serves one front end at a time.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pcmdimm_device::{DiskErrors, Region};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use vhost::vhost_user::{BackendReqHandler, Error as ProtocolError};

use crate::host::{AttachedInterface, BlockHost};
use crate::interface::BlockInterface;
use crate::protocol::{FrontEndSession, get_peer_pid};
use crate::virtio::DiskConfig;
use crate::{Error, SocketFile};

/// The delay after a failed connection, which prevents a busy loop without free descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(200);

/// A bound vhost-user-blk socket. A front end that connects waits until [`spawn`](Self::spawn).
#[derive(Debug)]
pub struct BlockServer {
    socket: SocketFile,
}

impl BlockServer {
    /// Listens at `path`, under the rules of [`SocketFile::bind`].
    pub fn bind(path: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            socket: SocketFile::bind(path)?,
        })
    }

    /// Serves the block region of `host`'s device from a new thread.
    pub fn spawn(self, host: impl BlockHost) -> Result<RunningBlockServer, Error> {
        let region = host.with_device(|device| device.region_range(Region::Block));
        let disk = DiskConfig::new(region.map_err(Error::HostStopped)?);
        if disk.sector_count() == 0 {
            return Err(Error::NoBlockRegion);
        }
        // Counting zero errors adds the `disk` section to the statistics.
        host.with_device(|device| device.count_disk_errors(DiskErrors::default()))
            .map_err(Error::HostStopped)?;
        self.spawn_acceptor(host, disk).map_err(Error::Start)
    }

    /// Starts the thread that accepts front ends on the socket, and serves `disk` to them.
    fn spawn_acceptor(
        self,
        host: impl BlockHost,
        disk: DiskConfig,
    ) -> io::Result<RunningBlockServer> {
        self.socket.listener().set_nonblocking(true)?;
        let shared = Arc::new(ServerShared {
            stop_event: eventfd(0, EventfdFlags::CLOEXEC)?,
            state: Mutex::default(),
        });
        let acceptor = Acceptor {
            socket: self.socket,
            host,
            disk,
            shared: Arc::clone(&shared),
        };
        let thread = thread::Builder::new()
            .name("vhost-user".into())
            .spawn(move || acceptor.run())?;
        Ok(RunningBlockServer {
            shared,
            thread: Some(thread),
        })
    }
}

/// A running server. Dropping it disconnects the front end and removes the socket.
///
/// Requests in flight are not acknowledged; a front end that reconnects submits them again.
pub struct RunningBlockServer {
    shared: Arc<ServerShared>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for RunningBlockServer {
    fn drop(&mut self) {
        // A single write cannot overflow the eventfd's counter.
        let _ = rustix::io::write(&self.shared.stop_event, &1_u64.to_ne_bytes());
        let connection = {
            let mut state = self.shared.lock_state();
            state.is_stopping = true;
            state.connection.take()
        };
        // The thread may be blocked on a partial message, or waiting for a ring to drain.
        if let Some(Connection { stream, interface }) = connection {
            let _ = interface.with_interface(BlockInterface::close);
            let _ = stream.shutdown(Shutdown::Both);
        }
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// The state through which the owner stops the server thread.
struct ServerShared {
    stop_event: OwnedFd,
    state: Mutex<ServerState>,
}

impl ServerShared {
    fn lock_state(&self) -> MutexGuard<'_, ServerState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
struct ServerState {
    is_stopping: bool,
    connection: Option<Connection>,
}

struct Connection {
    stream: UnixStream,
    interface: Arc<dyn AttachedInterface>,
}

/// The state of the server thread.
struct Acceptor<H> {
    socket: SocketFile,
    host: H,
    disk: DiskConfig,
    shared: Arc<ServerShared>,
}

impl<H: BlockHost> Acceptor<H> {
    /// Serves connections until the stop event is raised.
    fn run(self) {
        let listener = self.socket.listener();
        while !wait_for_either(self.shared.stop_event.as_fd(), listener.as_fd()) {
            let result = listener
                .accept()
                .and_then(|(stream, _)| self.serve_connection(stream));
            self.shared.lock_state().connection = None;
            if let Err(error) = result
                && error.kind() != io::ErrorKind::WouldBlock
            {
                log::warn!("cannot serve a front end: {error}");
                thread::sleep(ACCEPT_RETRY_DELAY);
            }
        }
    }

    /// Attaches a new interface, and handles the messages on `stream` until the connection ends.
    fn serve_connection(&self, stream: UnixStream) -> io::Result<()> {
        let interface = self
            .host
            .attach_interface(BlockInterface::new(self.disk)?)?;
        let connection = Connection {
            stream: stream.try_clone()?,
            interface: Arc::clone(&interface),
        };
        match &mut *self.shared.lock_state() {
            ServerState {
                is_stopping: true, ..
            } => return Ok(()),
            state => state.connection = Some(connection),
        }
        log::info!("a front end connected");
        let front_end_pid = get_peer_pid(&stream);
        let session = Arc::new(Mutex::new(FrontEndSession::new(
            interface,
            front_end_pid,
            self.disk,
        )));
        let mut handler = BackendReqHandler::from_stream(stream.try_clone()?, session);
        let mut has_warned_of_second = false;
        let error = loop {
            if !has_warned_of_second
                && !wait_for_either(stream.as_fd(), self.socket.listener().as_fd())
            {
                log::warn!("a second front end is waiting; it is served when the first one leaves");
                has_warned_of_second = true;
            }
            if let Err(error) = handler.handle_request() {
                break error;
            }
        };
        match error {
            _ if self.shared.lock_state().is_stopping || self.host.is_power_cut() => {}
            ProtocolError::Disconnected | ProtocolError::SocketBroken(_) => {
                log::info!("the front end disconnected");
            }
            ProtocolError::ReqHandlerError(error) => log::warn!("dropped a front end: {error}"),
            error => log::warn!("dropped a front end that does not speak vhost-user-blk: {error}"),
        }
        Ok(())
    }
}

/// Waits until either descriptor is readable or closed, and returns whether `first` is.
fn wait_for_either(first: BorrowedFd<'_>, second: BorrowedFd<'_>) -> bool {
    let mut poll_fds = [first, second].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    while poll(&mut poll_fds, None) == Err(rustix::io::Errno::INTR) {}
    !poll_fds[0].revents().is_empty()
}
