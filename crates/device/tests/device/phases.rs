//! Attribution of metrics to named phases.

use crate::{assert_contains_all, open_device, parse_options, read_bytes};

#[test]
fn phases_beyond_the_limit_are_summed_separately_with_a_warning() {
    let mut device = open_device(&parse_options("simple"));
    for number in 1..=300 {
        let is_within_limit = number < 255;
        let result = device.mark_phase(&format!("p{number}"));
        assert_eq!(result.is_ok(), is_within_limit);
        read_bytes(&mut device, 0, 64);
        let has_no_warning = device.statistics().document().warnings.is_empty();
        assert_eq!(has_no_warning, is_within_limit);
    }
    device.mark_phase("p1").unwrap();
    read_bytes(&mut device, 0, 64);

    let statistics = device.statistics();
    let phases = statistics.document().phases.iter();
    let read_counts: Vec<_> = phases
        .map(|phase| (phase.name.as_str(), phase.requests.unwrap().read.count))
        .collect();
    assert_eq!(read_counts[..3], [("start", 0), ("p1", 2), ("p2", 1)]);
    assert_eq!(read_counts[254..], [("p254", 1), ("[other]", 46)]);
    assert_contains_all(&statistics.summary(), &["247 more phases", "limit of 255"]);
}
