//! A Unix socket file that replaces only a stale socket.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::Error;

/// The size of `sun_path` without its NUL terminator.
const MAX_PATH_LEN: usize = 107;

/// A listening Unix socket, whose file is removed on drop.
#[derive(Debug)]
pub struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    /// The device and inode numbers, so that a file that has replaced the socket is not removed.
    file_id: (u64, u64),
}

impl SocketFile {
    /// Listens at `path`, with mode 0600. A stale socket at `path` is replaced; a socket with a
    /// listener, or any other type of file, is an error.
    pub fn bind(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let to_bind_error = |source| Error::Bind {
            path: path.to_owned(),
            source,
        };
        if path.as_os_str().len() > MAX_PATH_LEN {
            return Err(Error::PathTooLong {
                path: path.to_owned(),
                max_len: MAX_PATH_LEN,
            });
        }
        match fs::symlink_metadata(path) {
            Ok(metadata) if !metadata.file_type().is_socket() => {
                return Err(Error::NotASocket(path.to_owned()));
            }
            Ok(_) if has_listener(path).map_err(to_bind_error)? => {
                return Err(Error::InUse(path.to_owned()));
            }
            Ok(_) => fs::remove_file(path).map_err(to_bind_error)?,
            // `bind` reports any problem with the path.
            Err(_) => {}
        }
        let listener = bind_private(path).map_err(to_bind_error)?;
        let file_id = get_file_id(&fs::symlink_metadata(path).map_err(to_bind_error)?);
        Ok(Self {
            listener,
            path: std::path::absolute(path).map_err(to_bind_error)?,
            file_id,
        })
    }

    /// The listening socket.
    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path)
            .is_ok_and(|metadata| get_file_id(&metadata) == self.file_id)
        {
            // If this fails, the next start replaces the stale socket.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Binds a socket with mode 0600. Linux copies the socket's mode to the file at `bind`, so no other
/// user can connect first.
fn bind_private(path: &Path) -> io::Result<UnixListener> {
    const SYSTEM_MAX_BACKLOG: i32 = -1;
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, SYSTEM_MAX_BACKLOG)?;
    Ok(socket.into())
}

/// Returns the device and inode numbers.
fn get_file_id(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Whether a process listens at `path`. The probe is a datagram socket, which the kernel rejects by
/// type. A real connection would consume a server that accepts only one.
fn has_listener(path: &Path) -> io::Result<bool> {
    match UnixDatagram::unbound()?.connect(path) {
        Ok(()) => Ok(true),
        Err(error) => match Errno::from_io_error(&error) {
            Some(Errno::PROTOTYPE) => Ok(true),
            Some(Errno::CONNREFUSED) => Ok(false),
            _ => Err(error),
        },
    }
}
