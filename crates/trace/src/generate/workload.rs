//! The description of a generated workload, and its text form.

use std::fmt;
use std::str::FromStr;

use pcmdimm_controller::Request;
use pcmdimm_units::{LINE_SIZE, Size, Time, parse};

/// The order in which addresses are visited.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AccessPattern {
    Sequential,
    Random,
    Zipf,
    Chase,
}

/// The shares of requests that are writes, fences and flushes. The rest are reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct RequestMix {
    pub writes: f64,
    pub fences: f64,
    pub flushes: f64,
}

/// The named workloads. The last six are the mixes that the BIBIM paper gives for the WHISPER
/// suite. Their Zipf locality is an assumption.
const PRESETS: &[Preset] = &[
    Preset::new("sequential", AccessPattern::Sequential, [0, 0, 0]),
    Preset::new("random", AccessPattern::Random, [0, 0, 0]),
    Preset::new("zipf", AccessPattern::Zipf, [0, 0, 0]),
    Preset::new("chase", AccessPattern::Chase, [0, 0, 0]),
    Preset::new("echo", AccessPattern::Zipf, [28, 26, 0]),
    Preset::new("tpcc", AccessPattern::Zipf, [15, 8, 11]),
    Preset::new("ycsb", AccessPattern::Zipf, [12, 8, 10]),
    Preset::new("ctree", AccessPattern::Zipf, [37, 8, 0]),
    Preset::new("hashmap", AccessPattern::Zipf, [22, 11, 0]),
    Preset::new("vacation", AccessPattern::Zipf, [86, 5, 0]),
];

struct Preset {
    name: &'static str,
    pattern: AccessPattern,
    /// The percentages of writes, fences and flushes.
    percents: [u8; 3],
}

impl Preset {
    const fn new(name: &'static str, pattern: AccessPattern, percents: [u8; 3]) -> Self {
        Self {
            name,
            pattern,
            percents,
        }
    }
}

const KEYS: &str = "count, footprint, base, size, run, streams, writes, fences, flushes, skew, \
                    gap, dependent, persistent";

/// A synthetic workload, parsed from `NAME[,KEY=VALUE]...`, such as `zipf,writes=30%,count=5M`.
///
/// The names are `sequential`, `random`, `zipf`, `chase` (dependent reads that visit each address
/// once a lap, in random order), and the WHISPER mixes `echo`, `tpcc`, `ycsb`, `ctree`, `hashmap`
/// and `vacation`.
///
/// | Key | Default | Meaning |
/// |---|---|---|
/// | `count` | `1M` | Requests; `k`, `M` and `G` are powers of 1000 |
/// | `footprint` | `256MiB`, or what far memory has | The bytes that the addresses range over |
/// | `base` | `0` | Where the footprint begins |
/// | `size` | `64B` | Bytes in a request |
/// | `run` | `1` | Consecutive requests from each address that the pattern picks |
/// | `streams` | `1` | Copies of the pattern, interleaved at random, as by a loop over several arrays |
/// | `writes`, `fences`, `flushes` | the mix's, or `0` | Shares of the requests: `30%`, `0.3` or `1/3` |
/// | `skew` | `0.99` | Zipf's exponent |
/// | `gap` | `0ns` | Idle time before each request |
/// | `dependent` | `true` for `chase` | Whether each request waits for the read before it |
/// | `persistent` | `false` | Whether writes are persistent writes |
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    text: String,
    pub(super) pattern: AccessPattern,
    pub(super) mix: RequestMix,
    pub(super) count: u64,
    pub(super) footprint: Option<u64>,
    pub(super) base: u64,
    pub(super) request_size: u64,
    pub(super) run_length: u64,
    pub(super) stream_count: usize,
    pub(super) skew: f64,
    pub(super) gap: Time,
    pub(super) dependent: bool,
    pub(super) persistent: bool,
}

/// Text that does not describe a [`Workload`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WorkloadError(String);

impl Workload {
    /// Returns the names that a description can start with.
    pub fn names() -> impl Iterator<Item = &'static str> {
        PRESETS.iter().map(|preset| preset.name)
    }

    /// Returns the number of requests.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Applies one `KEY=VALUE` of a description. The error states what was expected.
    fn set_parameter(&mut self, key: &str, value: &str) -> Result<(), String> {
        let parse_bytes = || {
            value
                .parse::<Size>()
                .map(Size::bytes)
                .map_err(|error| error.to_string())
        };
        let parse_flag = || parse::parse_bool(value).ok_or("expected true or false");
        match key.to_lowercase().as_str() {
            "count" => self.count = parse_count(value)?,
            "run" => self.run_length = parse_count(value)?,
            "streams" => {
                let streams =
                    parse::parse_count(value).filter(|streams| (1..=4096).contains(streams));
                self.stream_count = streams.ok_or("expected a count from 1 to 4096")? as usize;
            }
            "footprint" => self.footprint = Some(parse_bytes()?),
            "base" => self.base = parse_bytes()?,
            "size" => {
                let is_valid = |size: &u64| (1..=Request::MAX_LEN).contains(size);
                self.request_size = Some(parse_bytes()?)
                    .filter(is_valid)
                    .ok_or("expected 1B to 4MiB")?;
            }
            "writes" => self.mix.writes = parse_fraction(value)?,
            "fences" => self.mix.fences = parse_fraction(value)?,
            "flushes" => self.mix.flushes = parse_fraction(value)?,
            "skew" if self.pattern != AccessPattern::Zipf => {
                return Err("only zipf and the WHISPER mixes have a skew".into());
            }
            "skew" => {
                let skew = parse::parse_real(value).filter(|skew| (0.0..=10.0).contains(skew));
                self.skew = skew.ok_or("expected a number from 0 to 10")?;
            }
            "gap" => self.gap = value.parse::<Time>().map_err(|error| error.to_string())?,
            "dependent" => self.dependent = parse_flag()?,
            "persistent" => self.persistent = parse_flag()?,
            _ => return Err(format!("unknown key; the keys are {KEYS}")),
        }
        Ok(())
    }
}

/// Parses a count from 1 to 1e15, such as `5000` or `5M`, and rounds it to an integer.
fn parse_count(text: &str) -> Result<u64, &'static str> {
    let count = parse::parse_amount(text)
        .map(f64::round)
        .filter(|count| (1.0..=1e15).contains(count));
    count
        .map(|count| count as u64)
        .ok_or("expected a count from 1 to 1e15, such as 5000 or 5M")
}

/// Parses a value from 0 to 1, written as `30%`, `0.3` or `1/3`.
fn parse_fraction(text: &str) -> Result<f64, &'static str> {
    let (part, whole) = match text.strip_suffix('%') {
        Some(percent) => (percent, "100"),
        None => text.split_once('/').unwrap_or((text, "1")),
    };
    let fraction = parse::parse_real(part)
        .zip(parse::parse_real(whole))
        .map(|(numerator, denominator)| numerator / denominator);
    fraction
        .filter(|fraction| (0.0..=1.0).contains(fraction))
        .ok_or("expected a share from 0% to 100%, such as 30%, 0.3 or 1/3")
}

impl FromStr for Workload {
    type Err = WorkloadError;

    fn from_str(text: &str) -> Result<Self, WorkloadError> {
        let mut parts = parse::split_list(text);
        let name = parts.next().unwrap_or_default();
        let preset = PRESETS
            .iter()
            .find(|preset| parse::is_same_name(preset.name, name));
        let &Preset {
            pattern, percents, ..
        } = preset.ok_or_else(|| {
            let names = Self::names().collect::<Vec<_>>().join(", ");
            WorkloadError(format!(
                "no workload is called {name:?}; use one of: {names}"
            ))
        })?;
        let [writes, fences, flushes] = percents.map(|percent| f64::from(percent) / 100.0);
        let mut workload = Self {
            text: text.trim().into(),
            pattern,
            mix: RequestMix {
                writes,
                fences,
                flushes,
            },
            count: 1_000_000,
            footprint: None,
            base: 0,
            request_size: LINE_SIZE,
            run_length: 1,
            stream_count: 1,
            skew: 0.99,
            gap: Time::ZERO,
            dependent: pattern == AccessPattern::Chase,
            persistent: false,
        };
        for part in parts.filter(|part| !part.is_empty()) {
            part.split_once('=')
                .ok_or_else(|| format!("expected KEY=VALUE; the keys are {KEYS}"))
                .and_then(|(key, value)| workload.set_parameter(key.trim_end(), value.trim_start()))
                .map_err(|problem| WorkloadError(format!("{part:?}: {problem}")))?;
        }
        let RequestMix {
            writes,
            fences,
            flushes,
        } = workload.mix;
        if writes + fences + flushes > 1.0 + 1e-9 {
            return Err(WorkloadError(
                "writes, fences and flushes add up to over 100%".into(),
            ));
        }
        if workload
            .footprint
            .is_some_and(|footprint| footprint < workload.request_size)
        {
            return Err(WorkloadError(
                "the footprint is smaller than one request's size".into(),
            ));
        }
        Ok(workload)
    }
}

/// Prints the text that it was parsed from.
impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
