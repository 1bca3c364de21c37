//! Tests of `pcmdimm ctl` against `pcmdimm serve`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Signal;

use crate::common::{BlkioDisk, CommandOutput, Sandbox, ServerProcess, assert_contains};

fn start_server(sandbox: &Sandbox, options: &str) -> (ServerProcess, BlkioDisk) {
    let args = format!("serve --socket-path disk --image m.img --control ctl {options}");
    let server = ServerProcess::start(sandbox.build_command(args));
    (server, BlkioDisk::connect(&sandbox.join("disk")))
}

#[track_caller]
fn run_ctl(sandbox: &Sandbox, args: &str) -> CommandOutput {
    sandbox.run_ok(format!("ctl --control ctl {args}"))
}

#[test]
fn module_is_selected_by_socket_image_or_pid() {
    let sandbox = Sandbox::new();
    let (server, mut disk) = start_server(&sandbox, "");
    disk.write(0, &[1; 4096]).unwrap();
    for target in [
        "--control ctl",
        "--image m.img",
        &format!("--pid {}", server.pid()),
    ] {
        let statistics = sandbox
            .run_ok(format!("ctl stats --json {target}"))
            .parse_json();
        assert_eq!(statistics["requests"]["write"]["bytes"], 4096);
    }
}

#[test]
fn reset_stats_clears_the_counters() {
    let sandbox = Sandbox::new();
    let (_server, mut disk) = start_server(&sandbox, "");
    disk.write(0, &[1; 4096]).unwrap();
    run_ctl(&sandbox, "reset-stats");
    assert_eq!(
        run_ctl(&sandbox, "stats --json").parse_json()["requests"]["write"]["bytes"],
        0
    );
}

#[test]
fn stopped_module_is_unreachable() {
    let sandbox = Sandbox::new();
    let (mut server, _disk) = start_server(&sandbox, "");
    server.stop_with(Signal::TERM);
    assert!(!sandbox.join("ctl").exists());
    sandbox.assert_rejected("ctl stats --image m.img", &["no module of yours", "m.img"]);
    sandbox.assert_rejected("ctl stats --control ctl", &["does not answer"]);
}

#[test]
fn power_cut_without_backup_energy_reverts_to_the_last_save() {
    let sandbox = Sandbox::new();
    let (mut server, mut disk) =
        start_server(&sandbox, "--profile nvdimm-n --set backup.energy=1J");
    disk.write(0, &[1; 512]).unwrap();
    run_ctl(&sandbox, "register scratchpad0 0xbeef");
    assert_contains(
        &run_ctl(&sandbox, "save").stdout,
        &["save 1, on request, is complete"],
    );
    disk.write(0, &[2; 512]).unwrap();
    run_ctl(&sandbox, "power-cut");
    assert_contains(
        &sandbox.run_ok("image info m.img").stdout,
        &["back to the image of save 1"],
    );
    server.wait_for_message("failed after");

    let (_server, mut disk) = start_server(&sandbox, "");
    assert_eq!(disk.read(0, 512).unwrap(), [1; 512]);
    assert_eq!(
        run_ctl(&sandbox, "register scratchpad0").stdout,
        "0x0000beef\n"
    );
}

#[test]
fn bypass_mode_preserves_data_and_has_no_hits() {
    let sandbox = Sandbox::new();
    let (_server, mut disk) = start_server(&sandbox, "");
    disk.write(0, &[1; 512]).unwrap();
    run_ctl(&sandbox, "mode bypass --start 1GiB --size 0x1000");
    assert_eq!(disk.read(0, 512).unwrap(), [1; 512]);
    let near = &run_ctl(&sandbox, "stats --json").parse_json()["near"];
    assert_eq!(near["mode_changes"], 1);
    assert_eq!(near["hits"], 0);
}

#[test]
fn unaligned_mode_range_is_rejected() {
    let sandbox = Sandbox::new();
    let _server = start_server(&sandbox, "");
    sandbox.assert_rejected(
        "ctl --control ctl mode bypass --start 5",
        &["multiple of 4KiB"],
    );
}

#[test]
fn injected_error_fails_only_reads_of_its_sector() {
    let sandbox = Sandbox::new();
    let (_server, mut disk) = start_server(&sandbox, "");
    disk.write(0, &[1; 1024]).unwrap();
    run_ctl(&sandbox, "inject 1GiB");
    assert!(disk.read(0, 512).is_err());
    assert_eq!(disk.read(512, 512).unwrap(), [1; 512]);
}

#[test]
fn aging_survives_sigkill() {
    let sandbox = Sandbox::new();
    let (mut server, _disk) = start_server(&sandbox, "");
    run_ctl(&sandbox, "age --writes 1e4");
    server.stop_with(Signal::KILL);
    assert_eq!(
        sandbox.run_ok("image info m.img --json").parse_json()["wear"]["aged_writes"],
        10_000
    );
}

#[test]
fn malformed_command_gets_an_error_and_the_module_keeps_running() {
    let sandbox = Sandbox::new();
    let _server = start_server(&sandbox, "");
    for line in [&b"help\n"[..], b"{\"command\": \"mode\"}\n", &[b'['; 4096]] {
        let mut stream = UnixStream::connect(sandbox.join("ctl")).unwrap();
        stream.write_all(line).unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        assert_contains(&reply, &["not a command"]);
    }
    assert_contains(&run_ctl(&sandbox, "status").stdout, &["cycles 1"]);
}
