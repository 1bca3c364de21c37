//! Adds call stacks and symbols to a recording, before any of its programs can be rebuilt.

use std::path::{Path, PathBuf};

use pcmdimm_engine::memory::{CallTree, CodeLocation};
use pcmdimm_guest::symbols::{InlineFrame, KernelSymbols, ObjectFile, SymbolInfo};
use rustc_hash::FxHashMap;

use crate::Recording;
use crate::recording::{Frame, ProgramVersion};

const MAX_INLINE_FRAMES: usize = 3;

/// Reads symbols from the host's files, which the guest runs. Files that exist only in the guest
/// have none.
#[derive(Default)]
pub(super) struct Symbolizer {
    pub kernel: KernelSymbols,
    files: FxHashMap<PathBuf, Option<ObjectFile>>,
}

/// Copies the frames of `call_tree` that are in use to `recording`. Each step's `caller` must be
/// its own frame in `call_tree`, and is replaced by its real caller. All sites are renumbered.
pub(super) fn add_stacks(recording: &mut Recording, call_tree: &CallTree) {
    // Frame numbers are 1-based, and 0 is the empty stack.
    let get_frame = |number: u32| call_tree.frames.get(number.checked_sub(1)? as usize);
    let mut is_used = vec![false; call_tree.frames.len() + 1];
    for frame in recording
        .steps
        .iter()
        .filter_map(|step| get_frame(step.context.caller))
    {
        is_used[frame.caller as usize] = true;
    }
    for (index, frame) in call_tree.frames.iter().enumerate().rev() {
        is_used[frame.caller as usize] |= is_used[index + 1];
    }
    let old_sites = std::mem::take(&mut recording.sites);
    recording.site_by_address.clear();
    let mut new_numbers = vec![0; is_used.len()];
    for (number, frame) in (1..).zip(&call_tree.frames) {
        if is_used[number] {
            let site = recording.intern_site(frame.location.0);
            let caller = new_numbers[frame.caller as usize];
            recording.frames.push(Frame { site, caller });
            new_numbers[number] = recording.frames.len() as u32;
        }
    }
    for index in 0..recording.steps.len() {
        let step = recording.steps[index];
        let (address, caller) = match get_frame(step.context.caller) {
            Some(frame) => (frame.location.0, frame.caller),
            None => (old_sites[step.site as usize].address, 0),
        };
        recording.steps[index].site = recording.intern_site(address);
        recording.steps[index].context.caller = new_numbers[caller as usize];
    }
}

impl Symbolizer {
    /// Sets each site's object and symbol, and stores the version of each file in `objects`.
    pub(super) fn symbolize_sites(&mut self, recording: &mut Recording, objects: &[PathBuf]) {
        for site in &mut recording.sites {
            if let Some((index, offset)) = CodeLocation(site.address).to_object_offset()
                && let Some(path) = objects.get(index)
            {
                let file = self
                    .files
                    .entry(path.clone())
                    .or_insert_with(|| ObjectFile::open(path));
                let info = file.as_ref().map(|file| file.symbolize(offset));
                let address = info.as_ref().map_or(offset, |info| info.address);
                site.object = Some((path.to_string_lossy().into(), address));
                site.symbol = info.as_ref().and_then(format_symbol);
            } else if site.is_kernel()
                && let Some((name, offset, module)) = self.kernel.find_function(site.address)
            {
                site.symbol = Some(format!("{name}+{offset:#x} {module}").trim_end().into());
            }
        }
        let paths = objects.iter().filter_map(|path| path.to_str());
        recording.programs = paths.filter_map(ProgramVersion::read).collect();
    }
}

/// Formats `info` as `inner (file:line) in outer (file:line)`. It omits the innermost frames that
/// are inlined from system headers, such as intrinsics.
fn format_symbol(info: &SymbolInfo) -> Option<String> {
    let format_frame = |frame: &InlineFrame| match &frame.source_location {
        Some((file, line)) => {
            let file_name = Path::new(file).file_name().unwrap_or_default().display();
            format!("{} ({file_name}:{line})", frame.function)
        }
        None => format!("{}+{:#x}", frame.function, info.offset),
    };
    let first = info
        .frames
        .iter()
        .position(|frame| !frame.is_in_system_header());
    let frames = info.frames[first.unwrap_or(0)..]
        .iter()
        .take(MAX_INLINE_FRAMES);
    let names: Vec<_> = frames.map(format_frame).collect();
    (!names.is_empty()).then(|| names.join(" in "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inlined_code_names_its_callers_but_not_the_systems_headers() {
        let create_frame = |function: &str, file: &str| InlineFrame {
            function: function.into(),
            source_location: Some((file.into(), 3)),
        };
        let frames = vec![
            create_frame("_mm_clwb", "/usr/lib/gcc/x.h"),
            create_frame("set", "/a/a.h"),
            create_frame("main", "a.c"),
        ];
        assert_eq!(
            format_symbol(&SymbolInfo {
                frames,
                ..SymbolInfo::default()
            })
            .unwrap(),
            "set (a.h:3) in main (a.c:3)"
        );
        assert_eq!(format_symbol(&SymbolInfo::default()), None);
    }
}
