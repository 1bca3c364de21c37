//! Generated workloads have the distributions that their names promise.

use std::collections::{BTreeMap, BTreeSet};

use pcmdimm_controller::Kind;
use pcmdimm_trace::{TraceRecord, Workload, WorkloadGenerator};

use crate::support::read_all;

fn generate_records(text: &str, seed: u64) -> Vec<TraceRecord> {
    let lines = read_all(&mut WorkloadGenerator::new(&text.parse().unwrap(), seed)).unwrap();
    lines.into_iter().map(|(record, _)| record).collect()
}

fn generate_addresses(text: &str) -> Vec<u64> {
    generate_records(text, 1)
        .iter()
        .map(|record| record.address)
        .collect()
}

/// How often each address occurs, most often first.
fn count_frequencies(text: &str) -> Vec<f64> {
    let mut counts = BTreeMap::new();
    generate_addresses(text)
        .into_iter()
        .for_each(|address| *counts.entry(address).or_insert(0.0) += 1.0);
    let mut counts: Vec<f64> = counts.into_values().collect();
    counts.sort_by(|a, b| b.total_cmp(a));
    counts
}

#[test]
fn sequential_wraps_at_its_footprint() {
    let text = "sequential,size=256B,footprint=768B,base=4KiB,count=4";
    assert_eq!(generate_addresses(text), [4096, 4352, 4608, 4096]);
}

#[test]
fn random_is_uniform() {
    let counts = count_frequencies("random,footprint=640B,count=20k");
    assert_eq!(counts.len(), 10);
    assert!(counts[0] < 2200.0 && counts[9] > 1800.0, "{counts:?}");
}

#[test]
fn run_is_consecutive() {
    for run in generate_addresses("random,run=4,count=400").chunks(4) {
        assert_eq!(run, [0, 64, 128, 192].map(|offset| run[0] + offset));
    }
}

#[test]
fn streams_are_interleaved_and_each_keeps_its_order() {
    let mut ends = BTreeSet::new();
    let addresses = generate_addresses("sequential,streams=3,count=300");
    for &address in &addresses {
        ends.remove(&address);
        ends.insert(address + 64);
    }
    assert_eq!(ends.len(), 3);
    assert!(
        addresses
            .windows(2)
            .filter(|pair| pair[1] != pair[0] + 64)
            .count()
            > 150
    );
}

#[test]
fn zipf_follows_its_power_law() {
    for skew in [0.5, 0.99, 1.0, 1.5] {
        let counts = count_frequencies(&format!("zipf,skew={skew},footprint=6400B,count=50k"));
        let weight = |rank: usize| ((rank + 1) as f64).powf(-skew);
        let total: f64 = (0..100).map(weight).sum();
        for rank in [0, 1, 4] {
            let ratio = counts[rank] / (50_000.0 * weight(rank) / total);
            assert!(
                (0.92..1.08).contains(&ratio),
                "skew {skew}, rank {rank}: {ratio}"
            );
        }
    }
}

#[test]
fn chase_visits_every_line_once_per_cycle_in_random_order() {
    let records = generate_records("chase,footprint=64000B,count=2000", 1);
    assert!(records.iter().all(|record| record.is_dependent));
    let (first, second) = records.split_at(1000);
    assert_eq!(first, second);
    let visited: BTreeSet<_> = first.iter().map(|record| record.address).collect();
    assert_eq!(visited, (0..1000).map(|line| line * 64).collect());
    let same_page = first
        .windows(2)
        .filter(|pair| pair[0].address / 4096 == pair[1].address / 4096);
    assert!(
        (30..100).contains(&same_page.count()),
        "by chance, 63 steps stay in their page"
    );
}

#[test]
fn whisper_mixes_have_their_published_shares() {
    for (name, percents) in [
        ("echo", [46, 28, 26, 0]),
        ("tpcc", [66, 15, 8, 11]),
        ("ycsb", [69, 12, 8, 10]),
        ("ctree", [55, 37, 8, 0]),
        ("hashmap", [67, 22, 11, 0]),
        ("vacation", [9, 86, 5, 0]),
    ] {
        let records = generate_records(&format!("{name},count=20k"), 1);
        let kinds = [Kind::Read, Kind::Write, Kind::Fence, Kind::Flush];
        for (kind, percent) in kinds.into_iter().zip(percents) {
            let share = records.iter().filter(|record| record.kind == kind).count() as f64 / 200.0;
            assert!(
                (share - f64::from(percent)).abs() < 2.0,
                "{name} {kind:?}: {share}"
            );
        }
    }
}

#[test]
fn flush_targets_preceding_write() {
    let records = generate_records("random,writes=50%,flushes=20%,count=1000", 1);
    let pairs: Vec<_> = records
        .windows(2)
        .filter(|pair| (pair[0].kind, pair[1].kind) == (Kind::Write, Kind::Flush))
        .collect();
    assert!(pairs.len() > 50 && pairs.iter().all(|pair| pair[0].address == pair[1].address));
}

#[test]
fn seed_determines_records() {
    let text = "zipf,writes=1/3,count=100";
    assert_eq!(generate_records(text, 5), generate_records(text, 5));
    assert_ne!(generate_records(text, 5), generate_records(text, 6));
}

#[test]
fn invalid_workload_error_has_cause() {
    for (text, cause) in [
        ("zpif", "sequential, random, zipf"),
        ("random,cuont=5", "the keys are count"),
        ("random,count", "KEY=VALUE"),
        ("random,count=0", "from 1"),
        ("random,writes=30", "30%"),
        ("random,skew=1", "only zipf"),
        ("random,size=0", "1B to 4MiB"),
        ("random,footprint=8B", "smaller than one request"),
        ("echo,writes=90%", "over 100%"),
    ] {
        let message = text.parse::<Workload>().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
