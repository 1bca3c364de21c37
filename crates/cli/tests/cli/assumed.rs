//! Tests of the marker on metrics that are computed from assumed parameters.

use serde_json::json;

use crate::common::Sandbox;

/// Options, and the metrics that they make assumed.
const CASES: [(&str, &[&str]); 3] = [
    ("--profile optane", &["energy", "lifetime"]),
    ("--profile optane --set assumed.lifetime=false", &["energy"]),
    ("--profile pcm-buffered", &[]),
];

fn is_row_marked(summary: &str, label: &str) -> bool {
    let row = summary
        .lines()
        .find(|line| line.trim_start().starts_with(label));
    row.expect(summary).contains("(assumed)")
}

#[test]
fn replay_marks_assumed_metrics() {
    let sandbox = Sandbox::new();
    sandbox.write("t.trace", "P 0\n".repeat(100));
    for (options, expected) in CASES {
        let output = sandbox.run_ok(format!("replay t.trace --stats - {options}"));
        assert_eq!(output.parse_json()["assumed"], json!(expected));
        assert_eq!(
            is_row_marked(&output.stderr, "Energy"),
            expected.contains(&"energy"),
            "{options}"
        );
        assert_eq!(
            is_row_marked(&output.stderr, "Wear"),
            expected.contains(&"lifetime"),
            "{options}"
        );
    }
}

#[test]
fn image_info_marks_assumed_metrics() {
    for (options, expected) in CASES {
        let sandbox = Sandbox::new();
        sandbox.write("t.trace", "P 0\n".repeat(100));
        sandbox.run_ok(format!("replay t.trace --image m {options}"));
        assert_eq!(
            sandbox.run_ok("image info m --json").parse_json()["assumed"],
            json!(expected)
        );
        let status = sandbox.run_ok("image info m").stdout;
        assert_eq!(
            is_row_marked(&status, "Wear"),
            expected.contains(&"lifetime"),
            "{options}"
        );
    }
}
