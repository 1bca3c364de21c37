//! Binding a server to a path that already exists.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::net::{UnixListener, UnixStream};

use pcmdimm_vhost::{BlockServer, Error};

#[test]
fn stale_socket_is_replaced_and_removed_on_drop() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    drop(UnixListener::bind(&path).unwrap());
    let server = BlockServer::bind(&path).unwrap();
    UnixStream::connect(&path).unwrap();
    drop(server);
    assert!(!path.exists());
}

#[test]
fn socket_in_use_is_rejected_without_connecting_to_it() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let owner = UnixListener::bind(&path).unwrap();
    assert!(matches!(BlockServer::bind(&path), Err(Error::InUse(_))));
    owner.set_nonblocking(true).unwrap();
    assert_eq!(owner.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    UnixStream::connect(&path).unwrap();
}

#[test]
fn other_files_are_neither_replaced_nor_removed() {
    let directory = tempfile::tempdir().unwrap();
    let [file, link, later] = ["file", "link", "later"].map(|name| directory.path().join(name));
    fs::write(&file, "thesis").unwrap();
    std::os::unix::fs::symlink("nowhere", &link).unwrap();
    for path in [&file, &link, directory.path()] {
        assert!(matches!(BlockServer::bind(path), Err(Error::NotASocket(_))));
    }
    let server = BlockServer::bind(&later).unwrap();
    fs::rename(&file, &later).unwrap();
    drop(server);
    assert_eq!(fs::read(&later).unwrap(), b"thesis");
}
