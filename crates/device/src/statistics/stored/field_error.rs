//! Deserializing a [`Document`], with the path of the field in each error.

use pcmdimm_controller::ModelStatistics;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use serde_path_to_error::Segment;

use crate::statistics::document::hotspots::{
    CostMetrics, HotspotLocation, HotspotTables, PageLocation, StackKey,
};
use crate::statistics::document::{Document, ReplayOutcome, TraceSection};

/// No field of a [`Document`] is nested deeper, or has a longer name. They bound the work on a file.
const MAX_DEPTH: usize = 8;
const MAX_NAME_LEN: usize = 64;

type PathError = serde_path_to_error::Error<serde_json::Error>;

/// A path ends at a struct with a `#[serde(flatten)]` field, since serde buffers its contents. So
/// each flattened type continues the path in turn. An outer type is listed before those within it.
const PATH_FINDERS: [fn(&Value) -> Option<PathError>; 10] = [
    find_error::<Document>,
    find_error::<ModelStatistics>,
    find_error::<pcmdimm_cpu::Statistics>,
    find_error::<TraceSection>,
    find_error::<ReplayOutcome>,
    find_error::<HotspotTables>,
    find_error::<HotspotLocation>,
    find_error::<PageLocation>,
    find_error::<StackKey>,
    find_error::<CostMetrics>,
];

/// A known field whose value is invalid.
#[derive(Debug, thiserror::Error)]
#[error("the field {field} {problem}")]
pub struct FieldError {
    /// The field's path, such as `phases[2].elapsed_ns`.
    pub field: String,
    /// The rest of the sentence, such as "is null, and not a number".
    pub problem: String,
}

/// Deserializes `json`. The error names the path of the invalid field.
pub(super) fn deserialize_document(json: &Value) -> Result<Document, FieldError> {
    reject_lists_for_structs(&mut Vec::new(), json)?;
    Document::deserialize(json).map_err(|error| locate_error(json, &error.to_string()))
}

/// Returns the error, with its path, from deserializing `value` as `T`, or `None` if that succeeds.
fn find_error<T: DeserializeOwned>(value: &Value) -> Option<PathError> {
    serde_path_to_error::deserialize::<_, T>(value).err()
}

/// Finds the field of the document `value` that causes serde's error `message`.
fn locate_error(mut value: &Value, message: &str) -> FieldError {
    let mut path = Vec::new();
    for find_error in PATH_FINDERS {
        let error = find_error(value).filter(|error| error.inner().to_string() == message);
        for segment in error.iter().flat_map(PathError::path) {
            value = match segment {
                Segment::Map { key } => &value[key],
                Segment::Seq { index } => &value[index],
                _ => break,
            };
            path.push(segment.clone());
        }
    }
    FieldError::new(&path, value, message)
}

/// Fails if `value`, which is at `path`, has a list in place of a struct. Serde would accept that,
/// and assign the items to the struct's fields in order.
fn reject_lists_for_structs(path: &mut Vec<Segment>, value: &Value) -> Result<(), FieldError> {
    if value.is_array() {
        // The error for a document with only a boolean at `path` names the type of that field.
        let probe = path
            .iter()
            .rfold(json!(true), |inner, segment| match segment {
                Segment::Map { key } => json!({ key: inner }),
                _ => json!([inner]),
            });
        if let Err(error) = Document::deserialize(probe)
            && error.to_string().contains("expected struct")
        {
            return Err(FieldError::new(path, value, &error.to_string()));
        }
    }
    if path.len() == MAX_DEPTH {
        return Ok(());
    }
    let fields = (value.as_object().into_iter().flatten())
        .filter(|(key, _)| key.len() <= MAX_NAME_LEN)
        .map(|(key, field)| (Segment::Map { key: key.clone() }, field));
    let items = (value.as_array().into_iter().flatten().enumerate())
        .map(|(index, item)| (Segment::Seq { index }, item));
    for (segment, child) in fields.chain(items) {
        path.push(segment);
        reject_lists_for_structs(path, child)?;
        path.pop();
    }
    Ok(())
}

impl FieldError {
    /// Rewrites serde's `message` about the `value` at `path`. The original names Rust types, and
    /// quotes strings of any length.
    fn new(path: &[Segment], value: &Value, message: &str) -> Self {
        let field = String::from_iter(path.iter().map(|segment| match segment {
            Segment::Map { key } => format!(".{}", key.escape_debug()),
            index => index.to_string(),
        }));
        let actual = match value {
            Value::String(_) => "text".into(),
            Value::Array(_) => "a list".into(),
            Value::Object(_) => "an object".into(),
            scalar => scalar.to_string(),
        };
        let (_, rust_type) = message.rsplit_once("expected ").unwrap_or_default();
        let expected = match rust_type {
            "f64" => "a number",
            "u64" | "usize" => "a count",
            "u32" => "a count of 32 bits",
            "u8" => "a count up to 255",
            "a boolean" => "true or false",
            "a string" => "text",
            "a sequence" => "a list",
            _ if rust_type.starts_with("struct") => "an object",
            _ => "one of its names",
        };
        Self {
            field: field.trim_start_matches('.').into(),
            problem: match message.strip_prefix("missing field ") {
                Some(name) => format!("lacks {name}"),
                None => format!("is {actual}, and not {expected}"),
            },
        }
    }
}
