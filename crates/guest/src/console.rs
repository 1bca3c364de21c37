//! Captures the last lines that the guest's console and QEMU print.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};

const MAX_LINE_COUNT: usize = 50;
/// Longer lines are split.
const MAX_LINE_BYTES: u64 = 400;
/// Marks the line with the cause of a panic, whose stack trace can exceed [`MAX_LINE_COUNT`].
const PANIC_PREFIX: &str = "Kernel panic - ";

/// Reads `output` to its end. Returns its last lines and the cause of any panic, without control
/// characters.
pub(crate) fn read_last_lines(output: impl Read) -> String {
    let mut output = BufReader::new(output);
    let mut lines = VecDeque::<String>::new();
    let mut bytes = Vec::new();
    while let Ok(1..) = (&mut output)
        .take(MAX_LINE_BYTES)
        .read_until(b'\n', &mut bytes)
    {
        let line = String::from_utf8_lossy(&bytes).replace(char::is_control, "");
        bytes.clear();
        if line.is_empty() {
            continue;
        }
        log::info!("console: {line}");
        if lines.len() == MAX_LINE_COUNT {
            let evicted_index = if lines[0].contains(PANIC_PREFIX) {
                1
            } else {
                0
            };
            lines.remove(evicted_index);
        }
        lines.push_back(line);
    }
    Vec::from(lines).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_of_a_panic_is_retained_before_a_long_stack_trace() {
        let cause = "[ 6.7] Kernel panic - not syncing: sysrq triggered crash";
        let trace = "frame\n".repeat(2 * MAX_LINE_COUNT);
        let text = read_last_lines(format!("boot\n{cause}\n{trace}end").as_bytes());
        assert_eq!(text.lines().next(), Some(cause));
        assert_eq!(text.lines().last(), Some("end"));
        assert_eq!(text.lines().count(), MAX_LINE_COUNT);
    }

    #[test]
    fn the_text_is_bounded_and_has_no_control_characters() {
        let long_line = std::io::repeat(b'x').take(1 << 20);
        let text = read_last_lines(long_line.chain(&b"\n\x1b[2Jpanic\r\n"[..]));
        assert_eq!(text.lines().count(), MAX_LINE_COUNT);
        assert_eq!(text.lines().last(), Some("[2Jpanic"));
        assert!(text.len() < MAX_LINE_COUNT * (MAX_LINE_BYTES as usize + 1));
    }
}
