use std::os::unix::net::UnixListener;

use rustix::fs::{CWD, OFlags, mkfifoat};

use super::*;

const TIMEOUT: Duration = Duration::from_secs(600);

fn create_sandbox(shares: Shares) -> Sandbox {
    Sandbox::new(shares, Path::new("/"), 1 << 30, Arc::default()).unwrap()
}

fn run_script(sandbox: &Sandbox, script: &str) -> (Option<u8>, String) {
    let directory = CheckDirectory::new(&[]).unwrap();
    let (status, output) = sandbox
        .run_script(script.as_ref(), &directory, TIMEOUT)
        .unwrap();
    (status, String::from_utf8(output).unwrap())
}

/// A directory beside the test binary, and so under the sandbox's read-only root in most setups.
fn create_build_directory() -> TempDir {
    tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}

#[test]
fn a_named_pipe_outside_the_shares_can_be_neither_read_nor_written() {
    let sandbox = create_sandbox(Shares::default());
    for directory in [create_build_directory(), tempfile::tempdir().unwrap()] {
        let path = directory.path().join("pipe");
        mkfifoat(CWD, &path, 0o600.into()).unwrap();
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let mut pipe = File::from(rustix::fs::open(&path, flags, 0.into()).unwrap());
        pipe.write_all(b"secret").unwrap();

        let script = format!(
            "dd if='{0}' iflag=nonblock count=1; echo injected | dd of='{0}' oflag=nonblock; echo end",
            path.display()
        );
        let (status, output) = run_script(&sandbox, &script);
        assert!(status == Some(0) && output.starts_with("end\n"), "{output}");
        let mut buffer = [0; 64];
        let len = pipe.read(&mut buffer).unwrap();
        assert_eq!(&buffer[..len], b"secret");
    }
}

#[test]
fn a_socket_outside_the_shares_cannot_be_connected_to() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    listener.set_nonblocking(true).unwrap();
    let script = format!(
        "perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(shift) or exit 9' '{}'",
        path.display()
    );
    let (status, output) = run_script(&create_sandbox(Shares::default()), &script);
    assert_eq!(status, Some(9), "{output}");
    assert_eq!(
        listener.accept().unwrap_err().kind(),
        io::ErrorKind::WouldBlock
    );
}

#[test]
fn only_the_shares_far_memory_and_scratch_directories_are_writable() {
    let home = tempfile::tempdir().unwrap();
    let outside = create_build_directory();
    let share = home.path().join("project");
    fs::create_dir(&share).unwrap();
    fs::write(home.path().join("input"), "readable").unwrap();
    let shares = Shares {
        writable: vec![share.clone()],
        read_only: Some(home.path().into()),
    };
    let home_path = home.path().display();
    let share_path = share.display();
    let script = format!(
        "exec 2>/dev/null; cat '{home_path}/input'; find /dev -type b; true >'{}/new'; echo
         for directory in / /mnt /usr /dev '{home_path}' '{share_path}' /mnt/pmem /tmp /run /dev/shm
         do true >\"$directory/pcmdimm-new\" && echo \"$directory\"; done",
        outside.path().display()
    );
    let expected = format!("readable\n{share_path}\n/mnt/pmem\n/tmp\n/run\n/dev/shm\n");
    assert_eq!(
        run_script(&create_sandbox(shares), &script),
        (Some(0), expected)
    );
    assert!(share.join("pcmdimm-new").exists() && !outside.path().join("new").exists());
}

#[test]
fn a_share_of_the_root_is_writable_and_exposes_no_process_of_the_host() {
    let directory = create_build_directory();
    let sandbox = create_sandbox(Shares {
        writable: vec!["/".into()],
        read_only: None,
    });
    let script = format!(
        "true >'{}/new'; cat /proc/1/comm",
        directory.path().display()
    );
    assert_eq!(run_script(&sandbox, &script), (Some(0), "bwrap\n".into()));
    let is_scratch = ["/tmp", "/var/tmp"]
        .iter()
        .any(|scratch| directory.path().starts_with(scratch));
    assert_eq!(directory.path().join("new").exists(), !is_scratch);
}

#[test]
fn the_interrupt_flag_kills_a_running_check() {
    let share = tempfile::tempdir().unwrap();
    let marker = share.path().join("started");
    let sandbox = create_sandbox(Shares {
        writable: vec![share.path().into()],
        read_only: None,
    });
    let script = format!("true >'{}'; sleep 60", marker.display());
    std::thread::scope(|scope| {
        let check = scope.spawn(|| run_script(&sandbox, &script));
        while !marker.exists() && !check.is_finished() {
            std::thread::sleep(Duration::from_millis(5));
        }
        sandbox.interrupted.store(true, Relaxed);
        assert_eq!(check.join().unwrap(), (None, String::new()));
    });
}
