//! Reading statistics that this release wrote, or an earlier or a later one.
//!
//! An unknown field is ignored, and a known one of the wrong type is an error. A missing section is
//! `None`. A missing metric of the model is 0, so use [`stored_metric!`](crate::stored_metric) to detect it.

mod field_error;

use pcmdimm_controller::statistics::LifetimeAssumption;
use pcmdimm_controller::{RestoreOutcome, SaveTrigger};
use serde::Deserialize;
use serde_json::Value;

use super::document::{AssumedMetric, ClockSource, Document, SCHEMA_VERSION};
use super::unavailable;
pub use field_error::FieldError;

/// The limit on [`compute_weight`], which no real run reaches. It bounds the memory and time of
/// reading a file.
const MAX_WEIGHT: usize = 1 << 22;

/// The weight of an object or a list. It is more than a scalar's, since `{}` expands to a whole row.
const CONTAINER_WEIGHT: usize = 8;

/// Statistics that were read from JSON.
#[derive(Clone, Debug)]
pub struct StoredStatistics {
    /// The statistics, with the default value in each missing field.
    pub document: Document,
    /// The input, which tells which fields were present.
    json: Value,
}

/// Why JSON cannot be read as statistics. The caller adds the remedy, which depends on the source.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ReadError {
    #[error("the required field {0:?} is missing")]
    MissingField(&'static str),
    #[error("the schema is {0}, and this release reads 1 to {SCHEMA_VERSION}")]
    UnsupportedSchema(u64),
    #[error("the JSON is too large: the limit is {MAX_WEIGHT} values")]
    TooLarge,
    #[error(transparent)]
    Field(#[from] FieldError),
}

/// Returns the model's metric at a path such as `energy_pj.total` in a [`StoredStatistics`], or
/// `None` if the file lacks it.
///
/// ```
/// # use pcmdimm_device::stored_metric;
/// # use pcmdimm_device::statistics::stored::{ReadError, StoredStatistics};
/// let json = serde_json::json!({"schema": 1, "elapsed_ns": 5, "requests": {}});
/// let stored = StoredStatistics::from_json(json)?;
/// assert_eq!(stored_metric!(stored, elapsed_ns), Some(5.0));
/// assert_eq!(stored_metric!(stored, near.hits), None);
/// # Ok::<(), ReadError>(())
/// ```
///
/// A path that the model does not have is a compile error:
///
/// ```compile_fail,E0609
/// # use pcmdimm_device::stored_metric;
/// # use pcmdimm_device::statistics::stored::StoredStatistics;
/// let get_hits = |stored: StoredStatistics| stored_metric!(stored, near.hist);
/// ```
#[macro_export]
macro_rules! stored_metric {
    ($stored:expr, $($field:ident).+) => {
        $stored.has_field(&[$(stringify!($field)),+]).then_some($stored.document.model.$($field).+)
    };
}

impl StoredStatistics {
    /// Validates and deserializes the contents of a statistics file.
    pub fn from_json(mut json: Value) -> Result<Self, ReadError> {
        match json["schema"].as_u64() {
            Some(1..=SCHEMA_VERSION) => {}
            Some(schema) => return Err(ReadError::UnsupportedSchema(schema)),
            None => return Err(ReadError::MissingField("schema")),
        }
        for name in ["elapsed_ns", "requests"] {
            json.get(name).ok_or(ReadError::MissingField(name))?;
        }
        if compute_weight(&json) > MAX_WEIGHT {
            return Err(ReadError::TooLarge);
        }
        let config = json["config"].take();
        unavailable::remove_fields(&mut json);
        convert_whole_floats(&mut json);
        remove_unknown_variants(&mut json);
        let mut document = field_error::deserialize_document(&json)?;
        document.config = config;
        Ok(Self { document, json })
    }

    /// Returns whether the file has a field at `path`. [`stored_metric!`](crate::stored_metric) calls this with a
    /// path that the compiler has checked.
    pub fn has_field(&self, path: &[&str]) -> bool {
        path.iter()
            .try_fold(&self.json, |value, name| value.get(name))
            .is_some()
    }
}

/// Counts the values in `value`, with [`CONTAINER_WEIGHT`] for each object or list.
fn compute_weight(value: &Value) -> usize {
    let children_weight: usize = match value {
        Value::Array(items) => items.iter().map(compute_weight).sum(),
        Value::Object(fields) => fields.values().map(compute_weight).sum(),
        _ => return 1,
    };
    CONTAINER_WEIGHT + children_weight
}

/// Converts each float without a fraction to an integer. JSON has only one type of number, so a tool
/// that rewrites a file may write a count as `7e6`.
fn convert_whole_floats(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(convert_whole_floats),
        Value::Object(fields) => fields.values_mut().for_each(convert_whole_floats),
        Value::Number(number) if number.is_f64() => {
            if let Some(float) = number.as_f64()
                && float.fract() == 0.0
                && (0.0..u64::MAX as f64).contains(&float)
            {
                *number = (float as u64).into();
            }
        }
        _ => {}
    }
}

/// Removes the values that use an enum variant that a later release has added.
fn remove_unknown_variants(json: &mut Value) {
    fn is_unknown<'a, T: Deserialize<'a>>(name: &'a Value) -> bool {
        name.is_string() && T::deserialize(name).is_err()
    }
    if let Some(Value::Array(assumptions)) = json.pointer_mut("/wear/lifetime_assumes") {
        assumptions.retain(|name| !is_unknown::<LifetimeAssumption>(name));
    }
    if let Some(Value::Array(metrics)) = json.get_mut("assumed") {
        metrics.retain(|name| !is_unknown::<AssumedMetric>(name));
    }
    if is_unknown::<SaveTrigger>(&json["backup"]["last_save"]["trigger"]) {
        json["backup"]["last_save"].take();
    }
    if is_unknown::<RestoreOutcome>(&json["backup"]["last_restore"]["outcome"]) {
        json["backup"]["last_restore"].take();
    }
    if is_unknown::<ClockSource>(&json["emulator"]["clock"]) {
        json["emulator"]["clock"].take();
    }
}
