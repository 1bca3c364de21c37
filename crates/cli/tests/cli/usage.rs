//! Tests of the exit status after a usage error.

use crate::common::Sandbox;

#[test]
fn usage_error_exits_with_status_2() {
    Sandbox::new().assert_rejected("--no-such-option", &["--no-such-option"]);
}

#[test]
fn usage_error_of_run_exits_with_status_125() {
    assert_eq!(Sandbox::new().run("run --no-such-option").code, Some(125));
}
