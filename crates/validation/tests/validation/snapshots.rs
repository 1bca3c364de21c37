//! The results that are checked into the repository match the model's current ones.

use pcmdimm_device::Profile;
use pcmdimm_validation::{page, snapshot};

const PAGE_PATH: &str = "../../docs/validation.md";

/// Reads the file at `path`, which is relative to this crate.
fn read_file(path: &str) -> String {
    std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Formats the first lines of `text` that are not in `other`, each prefixed with `sign`.
fn format_unique_lines(text: &str, other: &str, sign: char) -> String {
    let lines = text
        .lines()
        .filter(|&line| !other.lines().any(|other_line| other_line == line));
    lines
        .take(20)
        .map(|line| format!("{sign} {line:.200}\n"))
        .collect()
}

#[track_caller]
fn assert_file_matches(path: &str, generated: &str) {
    let stored = read_file(path);
    assert!(
        stored == generated,
        "{path} differs from the model's results. If that is intended, run ci/validate.sh.\n{}{}",
        format_unique_lines(&stored, generated, '-'),
        format_unique_lines(generated, &stored, '+')
    );
}

#[test]
fn validation_page_matches_the_model() {
    assert_file_matches(
        PAGE_PATH,
        &page::regenerate_tables(&read_file(PAGE_PATH)).unwrap(),
    );
}

/// Reads the stored table, which `validation_page_matches_the_model` compares with the model.
#[test]
fn projected_lifetimes_are_within_a_quarter_and_their_ranges_contain_the_actual_ones() {
    const ERROR_COLUMN: usize = 4;
    const IS_IN_RANGE_COLUMN: usize = 6;
    let page = read_file(PAGE_PATH);
    let table = page
        .lines()
        .skip_while(|&line| line != "<!-- table: lifetime -->");
    // Skips the marker and the two lines of the header.
    let rows: Vec<_> = table
        .skip(3)
        .take_while(|line| line.starts_with('|'))
        .collect();
    assert_eq!(rows.len(), 9);
    for row in rows {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let error_percent: f64 = cells[ERROR_COLUMN].trim_end_matches('%').parse().unwrap();
        assert!(error_percent.abs() <= 25.0, "{row}");
        assert_eq!(cells[IS_IN_RANGE_COLUMN], "yes", "{row}");
    }
}

#[test]
fn statistics_snapshot_of_every_profile_matches_the_model() {
    for name in Profile::ALL.iter().map(Profile::name) {
        let generated = snapshot::generate_snapshot(name).unwrap();
        assert_file_matches(&format!("statistics/{name}.txt"), &generated);
    }
}
