//! The costs by function, line, file, page and stack, which `docs/hotspots.md` describes.

use serde::{Deserialize, Serialize};

/// The `hotspots` section.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HotspotsSection {
    /// The tables of the whole run.
    #[serde(flatten)]
    pub whole_run: HotspotTables,
    /// The tables of each phase, in the order of the statistics' `phases`.
    pub phases: Vec<HotspotTables>,
    /// The locations that `stacks` refers to by index.
    #[serde(rename = "places")]
    pub locations: Vec<HotspotLocation>,
    /// The costs by call stack.
    pub stacks: Vec<HotspotRow<StackKey>>,
}

/// The cost tables of the whole run, or of one phase.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HotspotTables {
    /// The sum of all costs.
    pub total: CostMetrics,
    /// The costs by function.
    pub functions: Vec<FunctionCosts>,
    /// The costs by source line.
    pub lines: Vec<HotspotRow<HotspotLocation>>,
    /// The costs by file in far memory.
    pub files: Vec<HotspotRow<FileKey>>,
    /// The costs by page of far memory.
    pub pages: Vec<HotspotRow<PageLocation>>,
}

/// The costs that are attributed to one row of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CostMetrics {
    /// The sum of the three kinds of stall time.
    pub stall_ns: f64,
    /// Time stalled for loads from far memory.
    pub load_stall_ns: f64,
    /// Time stalled for flushes and non-temporal stores.
    pub fence_stall_ns: f64,
    /// Time stalled for write-backs.
    pub write_back_stall_ns: f64,
    /// Lines written to the module.
    pub lines_written: u64,
    /// Lines programmed into the cells.
    pub wear: u64,
    /// Rows of the media that were written only in part.
    pub partial_writes: u64,
    /// Flushes of a line that had no store since its last flush.
    pub redundant_flushes: u64,
    /// Fences with no flush or non-temporal store since the previous fence.
    pub redundant_fences: u64,
}

/// A row of a cost table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HotspotRow<K> {
    /// What the costs are attributed to.
    #[serde(flatten)]
    pub key: K,
    /// The attributed costs.
    #[serde(flatten)]
    pub costs: CostMetrics,
}

/// A row of the table of functions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FunctionCosts {
    /// The function's name.
    pub function: String,
    /// See [`HotspotLocation::object`].
    pub object: String,
    /// The costs of the function's own instructions.
    #[serde(flatten)]
    pub exclusive: CostMetrics,
    /// The costs including those of its callees.
    #[serde(rename = "with_callees")]
    pub inclusive: CostMetrics,
}

/// A function, and a source line in it if that is known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct HotspotLocation {
    /// The function's name.
    pub function: String,
    /// The name of its executable or library, or of the kernel component in brackets.
    pub object: String,
    /// The path of the source file.
    pub file: Option<String>,
    /// The line number in `file`.
    pub line: Option<u32>,
}

/// A file in far memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FileKey {
    /// The path in the guest, or `None` for memory that belongs to no known file.
    pub file: Option<String>,
}

/// A page of far memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PageLocation {
    /// The page's address in the module.
    pub address: u64,
    /// The file that the page belongs to, if known.
    pub file: Option<String>,
    /// The page's byte offset in `file`.
    pub offset: Option<u64>,
}

/// A call stack within a phase.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StackKey {
    /// The index into the statistics' `phases`.
    pub phase: u8,
    /// Indices into [`HotspotsSection::locations`], outermost first. It is empty in the row that sums
    /// the phase's minor stacks.
    #[serde(rename = "places")]
    pub location_indices: Vec<usize>,
}
