//! The statistics of a run: their JSON document, their summary, and reading and writing their files.
//!
//! Most programs need only [`Statistics`] and [`Health`]. The submodules serve pcmdimm's other
//! crates, and may change in any release.

#![forbid(unsafe_code)]

pub mod document;
pub mod result_file;
pub mod sample;
pub mod stored;
pub mod text;
mod unavailable;

use pcmdimm_controller::ModelStatistics;
use serde::ser::Error;
use serde::{Serialize, Serializer};
use serde_json::Value;

pub use document::Health;
use document::{AssumedMetric, Document, EmulatorSection, SCHEMA_VERSION};

const NEVER_FILLED_WARNING: &str = "near memory never filled, so these metrics are those of DRAM: \
    no write had to wait for the media. For those of a long run, use --set near.start=steady, or a \
    warm-up that fills it";

/// The model's statistics, with the settings and the sections that the interfaces add. It serializes
/// to the JSON that `docs/statistics.md` describes.
#[derive(Clone, Debug, PartialEq)]
pub struct Statistics {
    document: Document,
}

impl Statistics {
    /// Creates the statistics of a module, whose serialized settings are `settings_tree`.
    pub fn new(settings_tree: Value, model: ModelStatistics) -> Self {
        let warning = model.near.never_filled.then_some(NEVER_FILLED_WARNING);
        let document = Document {
            schema: SCHEMA_VERSION,
            assumed: AssumedMetric::list_from_settings(&settings_tree),
            config: settings_tree,
            model,
            emulator: Some(EmulatorSection::default()),
            warnings: Vec::from_iter(warning.map(String::from)),
            ..Document::default()
        };
        Self { document }
    }

    /// Returns the model's metrics. Unless [`Self::is_timed`], only the counts are meaningful.
    pub fn model(&self) -> &ModelStatistics {
        &self.document.model
    }

    /// Returns whether times, rates, power and lifetimes are valid. With timing off, or during a
    /// fast-forward, they are not, and are null in the JSON.
    pub fn is_timed(&self) -> bool {
        self.document.is_timed()
    }

    /// Returns all sections of the JSON.
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// Returns the document, so that an interface or a replay can fill its section.
    pub fn document_mut(&mut self) -> &mut Document {
        &mut self.document
    }

    /// Records that a signal or a failure ended the workload early.
    pub fn mark_incomplete(&mut self) {
        self.document.run.is_complete = false;
    }

    /// Records that a fast-forward has not ended, so that no metric is available.
    pub fn mark_unmeasured(&mut self) {
        self.document.run.is_measured = false;
        let warnings = &mut self.document.warnings;
        warnings.retain(|warning| warning != NEVER_FILLED_WARNING);
    }

    /// Adds a warning to the JSON and the summary.
    pub fn add_warning(&mut self, text: impl Into<String>) {
        self.document.warnings.push(text.into());
    }

    /// Formats the summary that the commands print, without a final newline.
    pub fn summary(&self) -> String {
        text::format_summary(&self.document)
    }
}

impl Serialize for Statistics {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.is_timed() {
            return self.document.serialize(serializer);
        }
        let mut json = serde_json::to_value(&self.document).map_err(S::Error::custom)?;
        unavailable::set_fields_to_null(&mut json);
        json.serialize(serializer)
    }
}
