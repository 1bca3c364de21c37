//! Which write-backs at shutdown are charged to a run that began with dirty data in near memory.

use std::ops::Range;

use super::{build_trace, replay_input};
use crate::assert_close;

const MODULES: [&str; 2] = ["hybrid", "hybrid near.start=empty"];

/// Builds a trace with one persistent write to each of `lines`.
fn build_persists(lines: Range<u64>) -> String {
    build_trace(lines.end - lines.start, |index| {
        format!("P {}", (lines.start + index) * 64)
    })
}

#[test]
fn lines_rewritten_after_a_reset_have_the_lifetime_of_new_lines() {
    let persists = build_persists(0..500);
    for module in MODULES {
        let rewritten = replay_input(&format!("{persists}B\n{persists}"), module);
        assert_eq!(rewritten.media.bytes_written, 500 * 64, "{module}");
        let [actual, expected] = [rewritten, replay_input(&persists, module)]
            .map(|statistics| statistics.wear.lifetime_years.unwrap() / statistics.elapsed_ns);
        assert_close(actual, expected, 0.01);
    }
}

#[test]
fn lines_written_only_before_a_reset_are_not_charged() {
    let input = build_persists(0..1000) + "B\n" + &build_persists(900..1200);
    for module in MODULES {
        let media = replay_input(&input, module).media;
        assert_eq!(media.bytes_written, 300 * 64, "{module}");
    }
}
