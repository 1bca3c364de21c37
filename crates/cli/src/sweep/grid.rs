//! The designs of a sweep: the Cartesian product of the `--vary` values.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use pcmdimm_device::{DeviceOptions, Profile, Settings};
use pcmdimm_units::parse;

use super::error::SweepError;

const MAX_RUN_COUNT: usize = 100_000;
/// The most invalid combinations that get an individual warning.
const MAX_REPORTED_COMBINATIONS: usize = 5;
/// The most designs that are checked for ineffective keys. Each check takes about a millisecond.
const MAX_CHECKED_DESIGNS: usize = 500;

/// The value of one `--vary KEY=VALUE,...`.
#[derive(Clone)]
pub(crate) struct Axis {
    key: String,
    values: Vec<String>,
}

impl FromStr for Axis {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a key and its values, such as channels=1,2,4";
        let (key, values) = text.split_once('=').ok_or(EXPECTED)?;
        let values: Vec<String> = values.split(',').map(|value| value.trim().into()).collect();
        if key.trim().is_empty() || values.iter().any(String::is_empty) {
            return Err(EXPECTED);
        }
        Ok(Self {
            key: key.trim().into(),
            values,
        })
    }
}

impl Axis {
    /// Warns if two adjacent values, such as `1` and `000`, were probably meant as one number.
    fn warn_about_thousands_separator(&self) {
        let split_number = self.values.array_windows().find(|[first, second]| {
            second.starts_with('0')
                && parse::remove_digit_separators(&format!("{first},{second}")).is_some()
        });
        if let Some([first, second]) = split_number {
            log::warn!(
                "every comma in --vary {} separates values, so {first} and {second} are two; \
                 for one number, write {first}_{second}",
                self.key
            );
        }
    }
}

/// One configuration of the module.
pub(super) struct Design {
    /// The `KEY=VALUE` pairs, or the text of `--baseline`.
    pub(super) name: String,
    /// One value for each axis. Empty for the baseline.
    pub(super) values: Vec<String>,
    pub(super) settings: Settings,
    /// Whether the user has set `block.size`. If not, it grows to fit each block trace.
    pub(super) is_block_size_explicit: bool,
}

/// A combination of values whose settings fail validation.
struct InvalidCombination {
    name: String,
    values: Vec<String>,
    error: pcmdimm_device::Error,
}

/// The parameters of [`Grid::new`].
pub(crate) struct GridSpec<'a> {
    /// The options that all designs share.
    pub(crate) base_options: DeviceOptions,
    /// Whether `base_options` names a profile or a settings file.
    pub(crate) is_profile_explicit: bool,
    /// Whether `base_options` assigns `block.size`.
    pub(crate) is_block_size_explicit: bool,
    pub(crate) axes: &'a [Axis],
    /// `PROFILE[,KEY=VALUE]...`
    pub(crate) baseline: Option<&'a str>,
    /// The number of workloads that will run on each design.
    pub(crate) input_count: usize,
}

impl GridSpec<'_> {
    /// Rejects duplicate keys, conflicting profiles and too many runs.
    fn validate(&self) -> Result<(), SweepError> {
        let mut seen_keys = BTreeSet::new();
        let mut run_count = self.input_count;
        for axis in self.axes {
            if !seen_keys.insert(Settings::normalize_key(&axis.key)) {
                return Err(SweepError::DuplicateAxis(axis.key.clone()));
            }
            if axis.key == "profile" && self.is_profile_explicit {
                return Err(SweepError::ConflictingProfiles);
            }
            run_count = run_count.saturating_mul(axis.values.len());
        }
        self.axes
            .iter()
            .for_each(Axis::warn_about_thousands_separator);
        if run_count > MAX_RUN_COUNT {
            return Err(SweepError::TooManyRuns {
                limit: MAX_RUN_COUNT,
            });
        }
        Ok(())
    }
}

/// The designs of a sweep, and the baseline that they are compared with.
pub(crate) struct Grid {
    /// The key of each axis.
    pub(super) keys: Vec<String>,
    /// The last axis varies fastest.
    pub(super) designs: Vec<Design>,
    pub(super) baseline: Option<Design>,
}

impl Grid {
    /// Resolves the settings of every combination. An invalid combination is skipped with a
    /// warning, but a value that occurs in no valid combination is an error.
    pub(crate) fn new(spec: &GridSpec) -> Result<Self, SweepError> {
        spec.validate()?;
        let keys: Vec<_> = spec.axes.iter().map(|axis| axis.key.clone()).collect();
        let is_block_size_explicit =
            spec.is_block_size_explicit || keys.iter().any(|key| is_block_size_key(key));
        let mut designs = Vec::new();
        let mut invalid_combinations = Vec::new();
        for values in list_combinations(spec.axes) {
            let assignments: Vec<_> = keys
                .iter()
                .zip(&values)
                .map(|(key, value)| format!("{key}={value}"))
                .collect();
            let name = assignments.join(" ");
            let options = assignments
                .into_iter()
                .fold(spec.base_options.clone(), apply_assignment);
            match options.resolve_settings() {
                Ok(settings) => designs.push(Design {
                    name,
                    values,
                    settings,
                    is_block_size_explicit,
                }),
                Err(error) => invalid_combinations.push(InvalidCombination {
                    name,
                    values,
                    error,
                }),
            }
        }
        report_invalid_combinations(&invalid_combinations, &designs)?;
        warn_about_ineffective_keys(&designs);
        let baseline = spec
            .baseline
            .map(|text| build_baseline(text, &designs[0].settings))
            .transpose()?;
        Ok(Self {
            keys,
            designs,
            baseline,
        })
    }
}

/// Returns the Cartesian product of the values of `axes`, with the last axis varying fastest.
fn list_combinations(axes: &[Axis]) -> Vec<Vec<String>> {
    let mut combinations = vec![Vec::new()];
    for axis in axes {
        for prefix in std::mem::take(&mut combinations) {
            for value in &axis.values {
                combinations.push(prefix.iter().chain([value]).cloned().collect());
            }
        }
    }
    combinations
}

/// Applies `KEY=VALUE`, where the key is a setting or `profile`.
fn apply_assignment(options: DeviceOptions, assignment: String) -> DeviceOptions {
    match assignment.strip_prefix("profile=") {
        Some(name) => options.profile(name),
        None => options.set(assignment),
    }
}

/// Logs a warning for the invalid `combinations`, which the sweep skips. Fails instead if one has
/// an axis value that occurs in none of the valid `designs`.
fn report_invalid_combinations(
    combinations: &[InvalidCombination],
    designs: &[Design],
) -> Result<(), SweepError> {
    for InvalidCombination {
        name,
        values,
        error,
    } in combinations
    {
        for (axis_index, value) in values.iter().enumerate() {
            if designs
                .iter()
                .all(|design| design.values[axis_index] != *value)
            {
                return Err(SweepError::with_context(name, error.clone()));
            }
        }
    }
    for combination in combinations.iter().take(MAX_REPORTED_COMBINATIONS) {
        log::warn!("skipping {}: {}", combination.name, combination.error);
    }
    if combinations.len() > MAX_REPORTED_COMBINATIONS {
        log::warn!(
            "skipping {} more combinations",
            combinations.len() - MAX_REPORTED_COMBINATIONS
        );
    }
    Ok(())
}

/// Warns about each key that has no effect in any of the designs that override it.
fn warn_about_ineffective_keys(designs: &[Design]) {
    // An odd step avoids sampling only one value of an axis of even length.
    let step = designs.len().div_ceil(MAX_CHECKED_DESIGNS) | 1;
    let mut all_warnings = BTreeMap::new();
    let mut effective_keys = BTreeSet::new();
    for Design { settings, .. } in designs.iter().step_by(step) {
        let warnings = BTreeMap::from_iter(settings.find_ineffective_keys());
        let defaults = Profile::from_name(settings.profile())
            .and_then(|profile| profile.to_settings())
            .map(|defaults| defaults.to_entries())
            .unwrap_or_default();
        for ((key, value), (_, default)) in settings.to_entries().into_iter().zip(defaults) {
            if value != default && !warnings.contains_key(&key) {
                effective_keys.insert(key);
            }
        }
        all_warnings.extend(warnings);
    }
    for (key, warning) in all_warnings {
        if !effective_keys.contains(&key) {
            log::warn!("{warning}");
        }
    }
}

/// Builds the design of `--baseline text`. It copies the seed and the `trace.*` and `cpu.*`
/// settings of `first_design`, so that both receive the same requests.
fn build_baseline(text: &str, first_design: &Settings) -> Result<Design, SweepError> {
    let mut parts = parse::split_list(text);
    let options = DeviceOptions::new()
        .profile(parts.next().unwrap_or_default())
        .seed(first_design.seed());
    let mut settings = parts
        .fold(options, DeviceOptions::set)
        .resolve_settings()
        .map_err(|error| SweepError::with_context("--baseline", error))?;
    if text.contains("trace.") || text.contains("cpu.") {
        return Err(SweepError::BaselineOverridesSharedSetting);
    }
    settings.trace = first_design.trace.clone();
    settings.cpu = first_design.cpu.clone();
    let is_block_size_explicit = parse::split_list(text)
        .filter_map(|part| part.split_once('='))
        .any(|(key, _)| is_block_size_key(key));
    Ok(Design {
        name: text.into(),
        values: Vec::new(),
        settings,
        is_block_size_explicit,
    })
}

fn is_block_size_key(key: &str) -> bool {
    Settings::normalize_key(key) == Settings::normalize_key("block.size")
}
