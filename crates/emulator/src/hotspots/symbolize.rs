//! Resolves the call frames that have costs to functions and source lines.

use std::path::Path;

use pcmdimm_device::statistics::document::hotspots::HotspotLocation;
use pcmdimm_engine::memory::hotspots::HotspotCounters;
use pcmdimm_engine::memory::{CallTree, CodeLocation};
use pcmdimm_guest::symbols::{InlineFrame, KernelSymbols, ObjectFile, is_library};
use rustc_hash::FxHashMap;

/// A longer function name, such as a template's, is truncated to this many characters.
const MAX_NAME_LEN: usize = 200;

/// The source locations of one instruction.
pub(crate) struct CodeSite {
    /// The locations, innermost first. All but the last are in inlined functions.
    pub locations: Vec<HotspotLocation>,
    /// Whether the instruction is outside the kernel and shared libraries.
    pub is_application_code: bool,
}

impl CodeSite {
    /// Creates a site that has only a function and an object name.
    fn without_source(function: &str, object: &str) -> Self {
        let location = HotspotLocation {
            function: function.into(),
            object: object.into(),
            file: None,
            line: None,
        };
        Self {
            locations: vec![location],
            is_application_code: false,
        }
    }

    /// Returns the names of the outermost, non-inlined function and of its object.
    pub(crate) fn get_function_key(&self) -> (&str, &str) {
        self.locations
            .last()
            .map_or(("", ""), |location| (&location.function, &location.object))
    }
}

/// A call tree with the sites of all frames that have costs, and of their callers.
pub(crate) struct SymbolizedCallTree {
    calls: CallTree,
    sites: FxHashMap<CodeLocation, CodeSite>,
    unknown: CodeSite,
}

impl SymbolizedCallTree {
    /// Resolves every frame of `calls` that has costs in `counters`, and its callers, using the
    /// host's object files and the `kernel` symbols.
    pub(crate) fn new(calls: CallTree, kernel: &KernelSymbols, counters: &HotspotCounters) -> Self {
        let mut sites = FxHashMap::default();
        let mut files = FxHashMap::default();
        let mut is_visited = vec![false; calls.frames.len()];
        for attribution in counters.by_attribution.keys() {
            let mut number = attribution.frame() as usize;
            while is_visited.get(number.wrapping_sub(1)) == Some(&false) {
                is_visited[number - 1] = true;
                let frame = calls.frames[number - 1];
                sites.entry(frame.location).or_insert_with(|| {
                    let object = frame.location.to_object_offset();
                    match object
                        .and_then(|(index, offset)| Some((calls.objects.get(index)?, offset)))
                    {
                        Some((path, offset)) => {
                            let file = files.entry(path).or_insert_with(|| ObjectFile::open(path));
                            symbolize_in_object(path, file.as_ref(), offset)
                        }
                        None => symbolize_without_object(frame.location, kernel),
                    }
                });
                number = frame.caller as usize;
            }
        }
        Self {
            calls,
            sites,
            unknown: CodeSite::without_source("[unknown]", ""),
        }
    }

    /// Returns the site of the frame `number`, followed by those of its callers. It is never empty.
    pub(crate) fn get_stack(&self, number: u32) -> Vec<&CodeSite> {
        let get_frame = |number: u32| self.calls.frames.get(number.checked_sub(1)? as usize);
        let frames = std::iter::successors(get_frame(number), |frame| get_frame(frame.caller));
        let sites = Vec::from_iter(frames.filter_map(|frame| self.sites.get(&frame.location)));
        if sites.is_empty() {
            vec![&self.unknown]
        } else {
            sites
        }
    }
}

/// Resolves `offset` in the object at `path`. `file` is `None` if that could not be read.
fn symbolize_in_object(path: &Path, file: Option<&ObjectFile>, offset: u64) -> CodeSite {
    let object = path.file_name().unwrap_or_default().to_string_lossy();
    let frames = file
        .map(|file| file.symbolize(offset).frames)
        .unwrap_or_default();
    // Code that is inlined from system headers, such as an intrinsic, is omitted.
    let skip_count = frames
        .iter()
        .position(|frame| !frame.is_in_system_header())
        .unwrap_or(0);
    let to_location = |frame: InlineFrame| {
        let (file, line) = frame.source_location.unzip();
        HotspotLocation {
            function: frame.function.chars().take(MAX_NAME_LEN).collect(),
            object: object.to_string(),
            file,
            line,
        }
    };
    let locations = if frames.is_empty() {
        CodeSite::without_source(&format!("[{object}]"), &object).locations
    } else {
        frames
            .into_iter()
            .skip(skip_count)
            .map(to_location)
            .collect()
    };
    CodeSite {
        locations,
        is_application_code: !is_library(path),
    }
}

/// Resolves a location that is in the kernel, or in no known object file.
fn symbolize_without_object(location: CodeLocation, kernel: &KernelSymbols) -> CodeSite {
    if !location.is_kernel() {
        return CodeSite::without_source("[unknown]", "");
    }
    match kernel.find_function(location.0) {
        None => CodeSite::without_source("[kernel]", "[kernel]"),
        Some((function, _, "")) => CodeSite::without_source(function, "[kernel]"),
        Some((function, _, module)) => CodeSite::without_source(function, module),
    }
}
