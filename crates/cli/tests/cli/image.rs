//! Tests of `pcmdimm image`.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::common::{CommandOutput, Sandbox, assert_contains};

const EXPORT_TO_STDOUT: &str = "image export m.img - --region block";

fn create_sandbox_with_image() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run_ok("image create m.img --set far.size=1MiB --set block.size=4MiB");
    sandbox
}

fn import_into_block_region(sandbox: &Sandbox, bytes: &[u8]) {
    sandbox.write("in.raw", bytes);
    sandbox.run_ok("image import m.img in.raw --region block");
}

#[test]
fn imported_data_is_exported_to_a_sparse_file_or_a_pipe() {
    let sandbox = create_sandbox_with_image();
    import_into_block_region(&sandbox, &vec![b'o'; (2 << 20) + 10]);
    let file = File::create(sandbox.join("sparse.raw")).unwrap();
    file.write_all_at(b"new", (1 << 20) + 4095).unwrap();
    file.set_len(2 << 20).unwrap();
    sandbox.run_ok("image import m.img sparse.raw --region block");

    let mut expected = [sandbox.read("sparse.raw"), vec![b'o'; 10]].concat();
    expected.resize(4 << 20, 0);
    sandbox.run_ok("image export m.img out.raw --region block");
    assert!(sandbox.read("out.raw") == expected);
    assert!(sandbox.join("out.raw").metadata().unwrap().blocks() * 512 < 3 << 20);
    assert!(sandbox.run_ok(EXPORT_TO_STDOUT).stdout.as_bytes() == expected);
}

#[test]
fn existing_files_are_not_overwritten() {
    let sandbox = create_sandbox_with_image();
    sandbox.write("thesis", "mine");
    sandbox.assert_rejected("image export m.img thesis --region far", &["--force"]);
    sandbox.assert_rejected("image export m.img m.img --region far --force", &["itself"]);
    sandbox.assert_rejected("image create thesis", &["thesis is not a pcmdimm image"]);
    sandbox.assert_rejected("image create --image m.img", &["m.img exists"]);
    for file in ["thesis", "m.img"] {
        sandbox.assert_rejected(
            format!("serve --socket-path s --stats {file}"),
            &[file, "left alone"],
        );
    }
    assert_eq!(sandbox.read("thesis"), b"mine");
    sandbox.run_ok("image check m.img");
}

#[test]
fn missing_image_or_directory_is_rejected() {
    let sandbox = Sandbox::new();
    sandbox.assert_rejected("image info missing.img", &["missing.img does not exist"]);
    sandbox.assert_rejected(
        "serve --socket-path s --stats no/s.json",
        &["does not exist"],
    );
}

#[test]
fn oversized_import_is_rejected_before_any_write() {
    let sandbox = create_sandbox_with_image();
    sandbox.write("big.raw", vec![1; (1 << 20) + 1]);
    sandbox.assert_rejected("image import m.img big.raw --region far", &["1048577"]);
    sandbox.assert_rejected("image import m.img big.raw --region tpm", &["without"]);
    assert_eq!(
        sandbox.run_ok("image info m.img --json").parse_json()["regions"]["far"]["used"],
        0
    );
}

#[test]
fn info_shows_settings_age_and_health() {
    let sandbox = create_sandbox_with_image();
    sandbox.run_ok("image set m.img media.write_latency=3us");
    sandbox.run_ok("image age m.img --idle 2y --writes 1e3");
    let info = sandbox.run_ok("image info m.img --json").parse_json();
    assert_eq!(info["config"]["media"]["write_latency"], "3us");
    assert_eq!(info["wear"]["aged_writes"], 1000);
    assert_eq!(info["health"]["power_cycles"], 3);
    assert_contains(
        &sandbox.run_ok("image info m.img").stdout,
        &["4 MiB at 0x100000"],
    );
}

#[test]
fn info_does_not_modify_the_image() {
    let sandbox = create_sandbox_with_image();
    sandbox.run_ok("image age m.img --idle 2y --writes 1e3");
    let before = sandbox.read("m.img");
    sandbox.run_ok("image info m.img --json");
    sandbox.run_ok("image info m.img");
    assert!(sandbox.read("m.img") == before);
}

#[test]
fn poisoned_line_is_never_exported_as_valid_data() {
    let sandbox = create_sandbox_with_image();
    import_into_block_region(&sandbox, &[7; 128]);
    sandbox.run_ok("image inject m.img 0x100040");
    assert_contains(
        &sandbox.run_ok("image info m.img").stdout,
        &["Unreadable   1 line,"],
    );
    sandbox.assert_rejected(EXPORT_TO_STDOUT, &["0x100040", "--zero-unreadable"]);
    let data = sandbox
        .run_ok(format!("{EXPORT_TO_STDOUT} --zero-unreadable"))
        .stdout;
    assert_eq!(data.as_bytes()[63..65], [7, 0]);
}

#[test]
fn check_detects_a_corrupt_page_and_repair_discards_it() {
    let sandbox = create_sandbox_with_image();
    import_into_block_region(&sandbox, &[0xa5; 4096]);
    let mut bytes = sandbox.read("m.img");
    let page_index = bytes
        .chunks(4096)
        .position(|page| page == [0xa5; 4096])
        .unwrap();
    bytes[page_index * 4096] = 0;
    sandbox.write("m.img", bytes);
    sandbox.assert_rejected("image check m.img", &["m.img is damaged"]);
    assert_contains(
        &sandbox.run_ok("image repair m.img").stdout,
        &["read as zeros: 1", "is intact"],
    );
}

#[test]
fn closed_pipe_is_not_an_error() {
    let sandbox = create_sandbox_with_image();
    for args in [EXPORT_TO_STDOUT, "profiles hybrid", "image info m.img"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = CommandOutput::capture(sandbox.build_command(args).stdout(writer), 0);
        assert_eq!(output.stderr, "");
    }
}

#[test]
fn insufficient_backup_causes_a_warning_at_power_on() {
    for (setting, is_insufficient) in [
        ("backup.energy=1J", true),
        ("backup.size=1MiB", true),
        ("backup.size=2GiB", false),
    ] {
        let stderr = Sandbox::new()
            .run_ok(format!("image create m.img --set {setting}"))
            .stderr;
        assert_eq!(
            stderr.contains("acknowledged as durable"),
            is_insufficient,
            "{setting}: {stderr}"
        );
    }
}

#[test]
fn rejected_command_counts_no_unsafe_shutdown() {
    let sandbox = create_sandbox_with_image();
    sandbox.write("mine", "not a recording");
    sandbox.write("t", "P 0\n");
    for args in [
        "run --record mine",
        "run --perfetto mine",
        "serve --socket-path s --record mine",
        "replay t --record mine",
        "replay t t --log mine",
        "replay --generate random,count=9 --log mine",
    ] {
        assert_contains(
            &sandbox.run(format!("{args} --image m.img")).stderr,
            &["left alone"],
        );
        sandbox.assert_no_unsafe_shutdown("m.img");
    }
}
