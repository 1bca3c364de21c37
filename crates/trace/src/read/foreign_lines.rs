//! Recognizes lines that are not part of the trace: titles, and the output of a traced program.

/// Returns whether a rejected `line` is prose or column names, rather than a mistyped request.
pub(super) fn is_title(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line).to_ascii_lowercase();
    let cells = line.trim().split(',');
    let line = line.split('#').next().unwrap_or_default();
    let words: Vec<_> = line.split_whitespace().collect();
    let Some(first) = words.first() else {
        return true;
    };
    let is_number = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    let is_address = |word: &str| word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let resembles_request = line.contains("0x")
        || first.starts_with(['@', '+'])
        || first.starts_with("nvmv")
        || first.len() <= 2 && first.chars().all(char::is_alphabetic) && words.len() <= 4
        || is_address(first)
        || cells
            .filter(|cell| !cell.is_empty() && is_number(cell))
            .count()
            >= 2
        || first.starts_with(|character: char| character.is_ascii_digit()) && words.len() <= 3
        || words.len() > 1 && words[1..].iter().all(|word| is_number(word));
    !resembles_request
}

/// The classification of a rejected line of a lackey log.
pub(super) enum LackeyLine {
    /// The traced program's own output.
    Output,
    /// Output that lacks a line end, then an access that begins at this offset.
    OutputThenAccess(usize),
    MalformedAccess,
}

/// Classifies a `line` that the lackey parser rejected as program output, output followed by an
/// access, or a malformed access. Valgrind writes to standard error, so its log usually contains
/// the program's messages too.
pub(super) fn classify_lackey_line(line: &[u8]) -> LackeyLine {
    let line = line.trim_ascii_end();
    let start = line
        .iter()
        .rposition(|&byte| byte == b' ')
        .map_or(0, |space| space + 1);
    let (before, last_field) = line.split_at(start);
    let resembles_access = last_field
        .iter()
        .all(|&byte| byte.is_ascii_hexdigit() || byte == b',');
    let is_complete_access = resembles_access
        && matches!(last_field.iter().position(|&byte| byte == b','), Some(8..))
        && !last_field.ends_with(b",");
    match (before.trim_ascii(), before) {
        ([_], _) if resembles_access => LackeyLine::MalformedAccess,
        ([], _) if matches!(last_field, [b'L' | b'S' | b'M']) => LackeyLine::MalformedAccess,
        (_, [.., b' ', b'L' | b'S' | b'M', b' ']) if is_complete_access => {
            LackeyLine::OutputThenAccess(start - 2)
        }
        _ => LackeyLine::Output,
    }
}
