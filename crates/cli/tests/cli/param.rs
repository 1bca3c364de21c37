//! Tests of `pcmdimm param`.

use crate::common::{CommandOutput, Sandbox, assert_contains};

fn create_sandbox_with_image() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run_ok("image create m.img");
    sandbox
}

#[test]
fn written_value_is_read_back() {
    let sandbox = create_sandbox_with_image();
    for value in ["-5", "", "größe 17"] {
        sandbox.run_ok(["param", "write", "m.img", "16", value]);
        assert_eq!(
            sandbox.run_ok("param read m.img 16").stdout,
            format!("{value}\n")
        );
    }
}

#[test]
fn reading_a_cleared_parameter_exits_with_status_1() {
    let sandbox = create_sandbox_with_image();
    sandbox.run_ok("param write m.img 16 value");
    sandbox.run_ok("param clear m.img 16");
    assert_eq!(
        CommandOutput::capture(&mut sandbox.build_command("param read m.img 16"), 1).stdout,
        ""
    );
}

#[test]
fn control_characters_are_printed_only_as_hexadecimal() {
    let sandbox = create_sandbox_with_image();
    sandbox.run_ok(["param", "write", "m.img", "255", "--hex", "0x1B 5b00"]);
    assert_eq!(
        sandbox.run_ok("param read m.img 255 --hex").stdout,
        "1b5b00\n"
    );
    sandbox.assert_rejected("param read m.img 255", &["--hex"]);
    let list = sandbox.run_ok("param list m.img").stdout;
    assert!(
        list.ends_with("255  -                 0x1b5b00\n"),
        "{list}"
    );
}

#[test]
fn counters_change_with_a_run_but_not_with_a_read() {
    let sandbox = create_sandbox_with_image();
    let read_counter = |name| sandbox.run_ok(["param", "read", "m.img", name]).stdout;
    assert_eq!(["power_cycles", "0"].map(read_counter), ["1\n", "1\n"]);
    sandbox.write("trace", "0x0 W\n0x40 W\n");
    sandbox.run_ok("replay --image m.img trace");
    assert_eq!(
        ["power_cycles", "bytes_written"].map(read_counter),
        ["2\n", "128\n"]
    );
    assert_contains(
        &sandbox.run_ok("param list m.img").stdout,
        &["unsafe_shutdowns  0\n"],
    );
}

#[test]
fn invalid_arguments_are_rejected_without_side_effects() {
    let sandbox = create_sandbox_with_image();
    sandbox.run_ok("param write m.img 20 kept");
    sandbox.assert_rejected(
        format!("param write m.img 20 {}", "x".repeat(61)),
        &["61", "60"],
    );
    sandbox.assert_rejected("param write m.img 20 --hex abc", &["two digits"]);
    sandbox.assert_rejected("param write m.img 0 1", &["16 to 255"]);
    sandbox.assert_rejected("param clear m.img 256", &["255"]);
    sandbox.assert_rejected("param read m.img cycles", &["power_cycles"]);
    sandbox.assert_rejected("param write other.img 20 x", &["other.img"]);
    assert!(!sandbox.join("other.img").exists());
    assert_eq!(sandbox.run_ok("param read m.img 20").stdout, "kept\n");
    sandbox.assert_no_unsafe_shutdown("m.img");
}
