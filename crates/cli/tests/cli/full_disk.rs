//! Tests of a host file system that fills up while a module runs.

use crate::common::{BlkioDisk, Sandbox, ServerProcess};

const CHUNK_SIZE: usize = 64 << 10;
const SERVE: &str = "serve --socket-path disk --image m.img --set image.journal_size=256KiB";

#[test]
fn full_disk_loses_no_acknowledged_write() {
    assert_acknowledged_writes_survive(&Sandbox::new());
}

#[test]
fn full_tmpfs_loses_no_acknowledged_write() {
    assert_acknowledged_writes_survive(&Sandbox::on_tmpfs());
}

/// Writes chunks until the image cannot grow, restarts the server, and reads them back.
fn assert_acknowledged_writes_survive(sandbox: &Sandbox) {
    let to_offset = |index: u8| u64::from(index) * CHUNK_SIZE as u64;
    // A file size limit needs no privilege, and fails writes as a full disk does.
    let script = format!("trap '' XFSZ; ulimit -f 4096; exec \"$0\" {SERVE}");
    let mut server = ServerProcess::start(sandbox.build_shell_command(&script));
    let socket = sandbox.join("disk");
    let (sender, receiver) = std::sync::mpsc::channel();
    // The failing write may never complete, so it needs a thread of its own.
    std::thread::spawn(move || {
        let mut disk = BlkioDisk::connect(&socket);
        (1..=200)
            .take_while(|&index| disk.write(to_offset(index), &[index; CHUNK_SIZE]).is_ok())
            .try_for_each(|index| sender.send(index))
    });
    server.wait_for_message("m.img cannot grow");
    let acknowledged: Vec<u8> = receiver.try_iter().collect();
    assert!((4..200).contains(&acknowledged.len()));
    drop(server);

    let _server = ServerProcess::start(sandbox.build_command(SERVE));
    let mut disk = BlkioDisk::connect(&sandbox.join("disk"));
    for index in acknowledged {
        assert!(disk.read(to_offset(index), CHUNK_SIZE).unwrap() == [index; CHUNK_SIZE]);
    }
}
