//! Exports stacks for other viewers: as folded stacks, and in pprof's format.

use std::collections::BTreeMap;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use super::{METRICS, OTHER_STACKS, get_locations, get_values, list_function_names, list_stacks};
use crate::Run;

// The messages of pprof's profile.proto that are used. Each text is an index into `strings`.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<Pair>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "14")]
    default_sample_type: u64,
}

/// The messages `ValueType` (type, unit), `Label` (key, text) and `Line` (function, line number),
/// which have the same encoding.
#[derive(Message)]
struct Pair {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    value: u64,
}

#[derive(Message)]
struct Sample {
    /// Innermost first.
    #[prost(uint64, repeated, tag = "1")]
    location_ids: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Pair>,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Pair>,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

impl Profile {
    /// Appends `text` to the string table, and returns its index.
    fn add_string(&mut self, text: &str) -> u64 {
        self.strings.push(text.into());
        self.strings.len() as u64 - 1
    }

    /// Appends a location with a function of its own, and returns its ID. IDs count from 1.
    fn add_location(&mut self, function: &str, file: &str, line: u64) -> u64 {
        let id = self.locations.len() as u64 + 1;
        let name = self.add_string(function);
        let file = self.add_string(file);
        self.functions.push(Function { id, name, file });
        let lines = vec![Pair {
            key: id,
            value: line,
        }];
        self.locations.push(Location { id, lines });
        id
    }
}

impl Run {
    /// Whether the run had `--hotspots`.
    pub fn has_hotspots(&self) -> bool {
        self.document().hotspots.is_some()
    }

    /// A line for each stack, as flame graph tools read it: its functions, then its value of the
    /// metric `metric_name`. The text is empty for an unknown metric.
    pub fn to_folded_stacks(&self, metric_name: &str) -> String {
        let Some(metric) = METRICS.iter().find(|metric| metric.name == metric_name) else {
            return String::new();
        };
        let escape = |name: &str| name.replace(';', ":").replace(char::is_control, " ");
        let mut sums = BTreeMap::<_, f64>::new();
        for stack in list_stacks(self) {
            let names: Vec<_> = list_function_names(self, &stack.key)
                .into_iter()
                .map(escape)
                .collect();
            *sums.entry(names.join(";")).or_default() += (metric.get_value)(&stack.costs);
        }
        sums.retain(|_, sum| *sum > 0.5);
        sums.iter()
            .map(|(stack, sum)| format!("{stack} {sum:.0}\n"))
            .collect()
    }

    /// All stacks, with every metric and their phase as a label, as a gzipped pprof profile.
    pub fn to_pprof(&self) -> Vec<u8> {
        let mut profile = Profile::default();
        profile.add_string("");
        for metric in &METRICS {
            let unit = if metric.name.ends_with("_ns") {
                "nanoseconds"
            } else {
                "count"
            };
            let key = profile.add_string(metric.name);
            let value = profile.add_string(unit);
            profile.sample_types.push(Pair { key, value });
        }
        profile.default_sample_type = profile.sample_types[0].key;
        let mut ids = Vec::new();
        for location in get_locations(self) {
            let file = location.file.as_deref().unwrap_or_default();
            ids.push(profile.add_location(
                &location.function,
                file,
                location.line.unwrap_or(0).into(),
            ));
        }
        let other_stacks_id = profile.add_location(OTHER_STACKS, "", 0);
        let key = profile.add_string("phase");
        let phases = &self.document().phases;
        let phase_names: Vec<_> = phases
            .iter()
            .map(|phase| profile.add_string(&phase.name))
            .collect();
        for stack in list_stacks(self) {
            let indices = stack.key.location_indices.iter().rev();
            let mut location_ids: Vec<_> = indices
                .filter_map(|&index| ids.get(index).copied())
                .collect();
            if location_ids.is_empty() {
                location_ids.push(other_stacks_id);
            }
            let phase_name = phase_names.get(usize::from(stack.key.phase));
            profile.samples.push(Sample {
                location_ids,
                values: get_values(&stack.costs)
                    .map(|value| value.round() as i64)
                    .into(),
                labels: Vec::from_iter(phase_name.map(|&value| Pair { key, value })),
            });
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        let result = encoder
            .write_all(&profile.encode_to_vec())
            .and_then(|()| encoder.finish());
        result.expect("writing to a Vec cannot fail")
    }
}
