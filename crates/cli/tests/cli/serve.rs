//! Tests of `pcmdimm serve`, with a client that needs no virtual machine.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{
    BlkioDisk, CommandOutput, Sandbox, ServerProcess, assert_contains, assert_lacks,
};

fn start_server(sandbox: &Sandbox, options: &str) -> ServerProcess {
    ServerProcess::start(sandbox.build_command(format!("serve --socket-path disk.sock {options}")))
}

fn connect_disk(sandbox: &Sandbox) -> BlkioDisk {
    BlkioDisk::connect(&sandbox.join("disk.sock"))
}

/// Shuts down a server that was started with `--stats -`, and returns its statistics.
fn stop_and_read_statistics(mut server: ServerProcess) -> Value {
    server.stop_with(Signal::TERM);
    serde_json::from_str(&server.read_stdout()).unwrap()
}

fn generate_data(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

#[test]
fn written_data_survives_a_restart() {
    let sandbox = Sandbox::new();
    let data = generate_data(300 << 10);
    let server = start_server(&sandbox, "--image module.img --stats -");
    assert_eq!(connect_disk(&sandbox).get_capacity(), 1 << 30);
    connect_disk(&sandbox).write(123 << 20, &data).unwrap();
    assert_eq!(
        stop_and_read_statistics(server)["requests"]["write"]["bytes"],
        data.len()
    );

    let _server = start_server(&sandbox, "--image module.img --timing off");
    assert!(connect_disk(&sandbox).read(123 << 20, data.len()) == Ok(data));
}

#[test]
fn termination_signal_prints_the_summary_and_removes_the_socket() {
    let sandbox = Sandbox::new();
    for signal in [Signal::INT, Signal::TERM] {
        let mut server = start_server(&sandbox, "--timing off");
        let _disk = connect_disk(&sandbox);
        assert_contains(&server.stop_with(signal), &["timing off"]);
        assert!(!sandbox.join("disk.sock").exists());
    }
}

#[test]
fn flushed_write_survives_sigkill_and_the_stale_socket_is_replaced() {
    let sandbox = Sandbox::new();
    let data = generate_data(8192);
    let mut server = start_server(&sandbox, "--image module.img");
    let mut disk = connect_disk(&sandbox);
    disk.write(512, &data).unwrap();
    disk.flush().unwrap();
    server.stop_with(Signal::KILL);
    assert!(sandbox.join("disk.sock").exists());

    let _server = start_server(&sandbox, "--image module.img");
    assert!(connect_disk(&sandbox).read(512, data.len()) == Ok(data));
}

#[test]
fn startup_log_says_what_is_served_timed_and_discarded() {
    let log = &start_server(&Sandbox::new(), "").startup_log;
    assert_contains(
        log,
        &[
            "the disk is served and timed; far memory is not served",
            "without --image, the disk is discarded at exit",
        ],
    );
    let log =
        &start_server(&Sandbox::new(), "--image m.img --timing off --memory-door").startup_log;
    assert_contains(
        log,
        &["the disk is served and not timed; far memory is served and not timed"],
    );
    assert_lacks(log, &["discarded"]);
}

#[test]
fn second_front_end_is_served_after_the_first_disconnects() {
    let sandbox = Sandbox::new();
    let mut server = start_server(&sandbox, "");
    let mut first = connect_disk(&sandbox);
    std::thread::scope(|scope| {
        let second = scope.spawn(|| connect_disk(&sandbox).read(0, 512));
        server.wait_for_message("a second front end is waiting");
        first.write(0, &[6; 512]).unwrap();
        drop(first);
        assert_eq!(second.join().unwrap(), Ok(vec![6; 512]));
    });
}

/// Polls for up to 30 s until all threads of process `pid` sleep. A spinning thread is always
/// runnable, however loaded the host is.
#[track_caller]
fn wait_until_asleep(pid: u32) {
    for _ in 0..3000 {
        std::thread::sleep(Duration::from_millis(10));
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
        let mut stats = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("stat")));
        if stats.all(|stat| stat.contains(") S ")) {
            return;
        }
    }
    panic!("a thread of process {pid} is still runnable");
}

#[test]
fn idle_server_sleeps_with_and_without_a_front_end() {
    let sandbox = Sandbox::new();
    let server = start_server(&sandbox, "");
    let mut disk = connect_disk(&sandbox);
    disk.write(0, &generate_data(4096)).unwrap();
    wait_until_asleep(server.pid());
    drop(disk);
    wait_until_asleep(server.pid());
}

#[test]
fn invalid_socket_path_or_option_is_rejected_without_side_effects() {
    let sandbox = Sandbox::new();
    let _server = start_server(&sandbox, "");
    sandbox.write("notes", "mine");
    for (args, message) in [
        ("notes", "not a socket"),
        ("disk.sock", "in use"),
        ("missing/s", "directory exists"),
        (&"x".repeat(108), "107 bytes"),
        ("s --timing off --dilation 5", "--dilation"),
        ("s --dilation 0", "from 1 to 1000, latency or bandwidth"),
        ("s --guest-ram 1KiB", "multiple of 2MiB"),
    ] {
        sandbox.assert_rejected(
            format!("serve --image new.img --socket-path {args}"),
            &[message],
        );
    }
    sandbox.assert_rejected("serve --socket-path s --set block.size=0", &["block.size"]);
    assert_eq!(sandbox.read("notes"), b"mine");
    assert!(!sandbox.join("new.img").exists() && !sandbox.join("s").exists());
    assert_eq!(connect_disk(&sandbox).read(0, 512), Ok(vec![0; 512]));
}

#[test]
fn bandwidth_needs_a_higher_dilation_than_latency() {
    let sandbox = Sandbox::new();
    // A line costs the host 2.8 us, and the module 185 ns, or a twelfth of that in a stream.
    for (target, expected) in [("latency", 16), ("bandwidth", 182)] {
        let server = start_server(
            &sandbox,
            &format!("--profile simple --dilation {target} --stats -"),
        );
        assert_eq!(
            stop_and_read_statistics(server)["emulator"]["dilation"],
            expected
        );
    }
}

#[test]
fn printed_kernel_arguments_match_the_clock_source() {
    let print_arguments = |options| start_server(&Sandbox::new(), options).read_stdout();
    assert_lacks(&print_arguments(""), &["tsc"]);
    let on_model_clock = print_arguments("--memory-door --dilation 5");
    assert_contains(&on_model_clock, &["tsc_early_khz=2500000 "]);
    assert_lacks(&on_model_clock, &["nohz=off"]);
    for options in ["--dilation 5", "--memory-door --clock host --dilation 5"] {
        let on_host_clock = print_arguments(options);
        assert_contains(&on_host_clock, &["nohz=off"]);
        assert_lacks(&on_host_clock, &["-plugin"]);
    }
}

#[test]
fn libvirt_fragment_forms_a_valid_domain() {
    let sandbox = Sandbox::new();
    for options in ["", "--image module.img --dilation 20", "--memory-door"] {
        let mut command = sandbox.build_command(format!("serve --libvirt {options}"));
        command.args(["--socket-path", "it's <a&b>, é"]);
        let fragment = ServerProcess::start(command).read_stdout();
        let required = "<name>vm</name><os><type machine='q35'>hvm</type></os>";
        sandbox.write(
            "domain.xml",
            format!("<domain type='qemu'>{required}{fragment}</domain>"),
        );
        CommandOutput::capture(
            &mut sandbox.build_shell_command("cat domain.xml; virt-xml-validate domain.xml"),
            0,
        );
    }
}
