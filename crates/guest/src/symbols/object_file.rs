//! Symbols and source lines of an executable or library on the host.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use object::read::ReadCache;
use object::{Object, ObjectSegment, ObjectSymbol, SymbolKind};

/// The directory in which distributions install separate debug files, by build ID.
const DEBUG_DIRECTORY: &str = "/usr/lib/debug/.build-id";
const SYSTEM_SOURCE_ROOTS: [&str; 4] = [
    "/usr/include/",
    "/usr/lib/",
    "/usr/local/include/",
    "/rustc/",
];

/// A function at one level of inlining.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InlineFrame {
    /// The demangled name.
    pub function: String,
    /// The source file and line number.
    pub source_location: Option<(String, u32)>,
}

impl InlineFrame {
    /// Returns whether the source file belongs to the system or the compiler.
    pub fn is_in_system_header(&self) -> bool {
        let is_system_file = |file: &str| {
            SYSTEM_SOURCE_ROOTS
                .iter()
                .any(|root| file.starts_with(root))
        };
        self.source_location
            .as_ref()
            .is_some_and(|(file, _)| is_system_file(file))
    }
}

/// The symbolic location of an instruction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SymbolInfo {
    /// The address that `objdump` shows.
    pub address: u64,
    /// The innermost function, then those into which it is inlined. Empty if there is no symbol.
    pub frames: Vec<InlineFrame>,
    /// The offset in bytes from the start of the outermost function.
    pub offset: u64,
}

/// The symbol table and debug information of one ELF file.
#[derive(Default)]
pub struct ObjectFile {
    segments: Vec<Segment>,
    /// By start address.
    functions: BTreeMap<u64, FunctionSymbol>,
    debug_info: Option<Loader>,
}

struct Segment {
    file_range: Range<u64>,
    address: u64,
}

struct FunctionSymbol {
    size: u64,
    mangled_name: String,
}

impl ObjectFile {
    /// Reads `path`, and its separate debug file if one is installed. Returns `None` if `path` is
    /// not a readable ELF file.
    pub fn open(path: &Path) -> Option<Self> {
        let mut file = Self::default();
        let build_id = file.load_symbols(path)?;
        let debug_path = get_debug_path(&build_id).filter(|path| file.load_symbols(path).is_some());
        file.debug_info = Loader::new(debug_path.as_deref().unwrap_or(path)).ok();
        Some(file)
    }

    /// Adds the functions of the ELF file at `path`, and its segments if none are loaded yet.
    /// Returns its build ID, which may be empty, or `None` if it is not a readable ELF file.
    fn load_symbols(&mut self, path: &Path) -> Option<Vec<u8>> {
        if !path.is_file() {
            return None;
        }
        let cache = ReadCache::new(File::open(path).ok()?);
        let elf = object::File::parse(&cache).ok()?;
        if self.segments.is_empty() {
            self.segments.extend(elf.segments().map(|segment| {
                let (start, len) = segment.file_range();
                Segment {
                    file_range: start..start.saturating_add(len),
                    address: segment.address(),
                }
            }));
        }
        // Of a function's aliases, the exported name comes first, because callers know that one.
        for symbol in elf.dynamic_symbols().chain(elf.symbols()) {
            if symbol.kind() == SymbolKind::Text
                && symbol.size() > 0
                && let Ok(name) = symbol.name()
            {
                let entry = self.functions.entry(symbol.address());
                entry.or_insert_with(|| FunctionSymbol {
                    size: symbol.size(),
                    mangled_name: name.into(),
                });
            }
        }
        Some(elf.build_id().ok().flatten().unwrap_or_default().to_vec())
    }

    /// Looks up the instruction at `file_offset`.
    pub fn symbolize(&self, file_offset: u64) -> SymbolInfo {
        let mut segments = self.segments.iter();
        let address = match segments.find(|segment| segment.file_range.contains(&file_offset)) {
            Some(segment) => segment
                .address
                .wrapping_add(file_offset - segment.file_range.start),
            None => file_offset,
        };
        let preceding = self.functions.range(..=address).next_back();
        let function = preceding.filter(|&(start, symbol)| address - start < symbol.size);
        let name = function
            .map(|(_, symbol)| addr2line::demangle_auto((&symbol.mangled_name).into(), None));
        let mut frames = self.find_inline_frames(address, name.as_deref());
        if frames.is_empty()
            && let Some(name) = name
        {
            frames.push(InlineFrame {
                function: name.into_owned(),
                source_location: None,
            });
        }
        let offset = function.map_or(0, |(start, _)| address - start);
        SymbolInfo {
            address,
            frames,
            offset,
        }
    }

    /// Returns the frames that the debug information has for `address`, innermost first. A frame
    /// without a function name gets `symbol_name`.
    fn find_inline_frames(&self, address: u64, symbol_name: Option<&str>) -> Vec<InlineFrame> {
        let Some(Ok(mut frames)) = self
            .debug_info
            .as_ref()
            .map(|info| info.find_frames(address))
        else {
            return Vec::new();
        };
        std::iter::from_fn(|| frames.next().ok()?)
            .map_while(|frame| {
                let name = frame
                    .function
                    .as_ref()
                    .and_then(|name| name.demangle().ok());
                Some(InlineFrame {
                    function: name.as_deref().or(symbol_name)?.to_owned(),
                    source_location: frame
                        .location
                        .and_then(|location| Some((location.file?.to_owned(), location.line?))),
                })
            })
            .collect()
    }
}

/// Returns the conventional path of the debug file for `build_id`, unless `build_id` is empty.
fn get_debug_path(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DEBUG_DIRECTORY}/{first:02x}/{rest}.debug").into())
}
