//! An example test that runs commands on the module. Copy it into your crate's `tests/`, with
//! `pcmdimm-emulator` and `tempfile` as dev-dependencies.
//!
//! Here it runs with `cargo test -p pcmdimm-emulator --example own_test`.

#![cfg(test)]

use pcmdimm_emulator::{Device, DeviceOptions, GuestCommand, Options, run};

fn create_shell_command(script: &str) -> GuestCommand {
    GuestCommand::new("sh").args(["-c", script]).inherit_env()
}

#[test]
fn synced_file_survives_a_power_cut_and_takes_the_modeled_time() {
    let directory = tempfile::tempdir().unwrap();
    let settings = DeviceOptions::new()
        .profile("pram")
        .image(directory.path().join("module.img"));
    let open_module = || Device::open(&settings).unwrap();

    let write = create_shell_command("dd if=/bin/sh of=/mnt/pmem/copy bs=64k count=1 conv=fsync");
    let (output, statistics) = run(open_module(), &Options::new().power_cut(true), &write).unwrap();
    assert_eq!(
        output.status,
        0,
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );

    // The time is the model's, so a test can rely on it: this PRAM writes one line in 20 us.
    // The kernel clears the file's 1,024 lines before it fills them, and keeps a journal.
    let line_count = statistics.model().requests.write.count;
    let elapsed_ns = statistics.model().elapsed_ns;
    assert!((2048..3072).contains(&line_count), "{line_count}");
    assert!(
        (1.0..1.5).contains(&(elapsed_ns / (line_count as f64 * 20e3))),
        "{elapsed_ns}"
    );

    let compare = create_shell_command("cmp -n 64K /bin/sh /mnt/pmem/copy");
    let (output, _) = run(open_module(), &Options::new().timed(false), &compare).unwrap();
    assert_eq!(output.status, 0);
}
