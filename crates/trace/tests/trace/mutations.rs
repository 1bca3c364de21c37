//! Mutations of the fuzzer's seeds never cause a panic, and indentation does not affect them.

use std::collections::BTreeSet;
use std::io::Cursor;
use std::ops::ControlFlow;

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_trace::{Format, Replay, TraceReader};

use crate::spy::make_small_spy;
use crate::support::{open_reader, read_all};

pub(crate) fn load_seeds() -> Vec<Vec<u8>> {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fuzz/seeds/trace");
    let paths: BTreeSet<_> = std::fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths
        .iter()
        .map(|path| std::fs::read(path).unwrap())
        .collect()
}

fn mutate_seed(seed: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    const FRAGMENTS: [&str; 16] = [
        " ",
        "\t",
        "\n",
        "\r\n",
        "0x",
        ",",
        ":",
        ".",
        "#",
        "0",
        "f",
        "W",
        "1234567",
        "9876543210123456",
        "18446744073709551615",
        "                   ",
    ];
    let mut bytes = seed.repeat(rng.usize(1..4));
    for _ in 0..rng.usize(..4) {
        let start = rng.usize(..=bytes.len());
        let end = (start + rng.usize(..3)).min(bytes.len());
        match rng.u8(..4) {
            0 => drop(bytes.splice(start..end, [rng.u8(..)])),
            1 => drop(bytes.drain(start..end)),
            _ => drop(bytes.splice(start..end, FRAGMENTS[rng.usize(..FRAGMENTS.len())].bytes())),
        }
    }
    bytes
}

/// Gives `rounds` mutations of each seed to `check`, with the seed's format.
fn for_each_mutation(rounds: usize, mut check: impl FnMut(Vec<u8>, Format, &mut fastrand::Rng)) {
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in load_seeds() {
        let format = open_reader(&seed).unwrap().format();
        for _ in 0..rounds {
            check(mutate_seed(&seed, &mut rng), format, &mut rng);
        }
    }
}

#[test]
fn every_format_has_a_seed() {
    let formats: Vec<_> = load_seeds()
        .iter()
        .map(|seed| open_reader(seed).unwrap().format())
        .collect();
    // A format that selects a version of gem5 is never detected, and uses the seeds of `gem5`.
    let detectable = Format::ALL
        .iter()
        .filter(|format| !format.to_string().starts_with("gem5-"));
    let missing: Vec<_> = detectable
        .filter(|format| !formats.contains(format))
        .collect();
    assert!(
        missing.is_empty(),
        "add a sample of {missing:?} to fuzz/seeds/trace"
    );
}

#[test]
fn mutated_trace_replays_or_returns_error() {
    let mut replayed_count = 0;
    let mut rejected_count = 0;
    for_each_mutation(40, |bytes, _, rng| {
        let format = rng
            .choice(Format::ALL)
            .copied()
            .filter(|_| rng.u8(..4) == 0);
        let mut settings = TraceSettings::default();
        settings.force_cpu_cache = rng.bool();
        settings.start_at_first = rng.bool();
        let mut cpu = pcmdimm_cpu::Config::default();
        cpu.cache_size = "1KiB".parse().unwrap();
        let result = TraceReader::new(Cursor::new(bytes), format).and_then(|reader| {
            let replay = Replay::new(reader)
                .settings(&settings)
                .cpu(&cpu)
                .read_ahead(false);
            replay.run_with_progress(&mut make_small_spy(), |_, _| ControlFlow::Break(()))
        });
        match result {
            Ok(_) => replayed_count += 1,
            Err(error) => {
                assert!(!error.to_string().contains("please report"), "{error}");
                rejected_count += 1;
            }
        }
    });
    assert!(
        replayed_count > 100 && rejected_count > 100,
        "{replayed_count} and {rejected_count}"
    );
}

#[test]
fn indentation_does_not_change_result() {
    let mut compared_count = 0;
    for_each_mutation(150, |bytes, format, _| {
        if bytes.contains(&0) || bytes.starts_with(b"gem5") {
            return;
        }
        let indented = bytes
            .split_inclusive(|&byte| byte == b'\n')
            .flat_map(|line| [b"  ", line]);
        let [unindented, indented] =
            [bytes.clone(), indented.collect::<Vec<_>>().concat()].map(|text| {
                let padded = [text, vec![b'\n'; 80]].concat();
                let lines = TraceReader::new(Cursor::new(padded), Some(format))
                    .and_then(|mut reader| read_all(&mut reader));
                lines.map_err(|error| error.to_string().split(':').next().map(String::from))
            });
        assert_eq!(
            unindented,
            indented,
            "{:?}",
            String::from_utf8_lossy(&bytes)
        );
        compared_count += usize::from(unindented.is_ok());
    });
    assert!(compared_count > 500, "{compared_count}");
}
