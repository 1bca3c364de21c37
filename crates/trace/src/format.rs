//! The supported trace formats and their properties.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::TraceLevel;

/// How a format specifies the issue times of its requests.
#[derive(PartialEq)]
enum TimingKind {
    None,
    /// A request can have an absolute time.
    Timestamps,
    /// It counts the instructions between its accesses.
    Instructions,
}

/// The properties of a format, apart from its parser.
struct FormatInfo {
    names: &'static [&'static str],
    syntax: &'static str,
    level: TraceLevel,
    timing: TimingKind,
}

/// Defines `Format`, `Format::ALL` and the properties from one table, to keep them consistent.
macro_rules! define_formats {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $value:expr,)* },)*) => {
        /// The grammar of a trace's lines or records.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Format {
            $($(#[$doc])* $name,)*
        }

        impl Format {
            /// Every format.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            fn get_info(self) -> FormatInfo {
                match self {
                    $(Self::$name => FormatInfo { $($field: $value),* },)*
                }
            }
        }
    };
}

// The order breaks ties in detection, so append new formats at the end.
define_formats! {
    /// The native format: `@200ns W 0x1000 64`.
    Pcmdimm {
        names: &["pcmdimm", "native"],
        syntax: "[@TIME|+TIME] R|D|W|P|F|S|Z|B [ADDRESS [SIZE [DATA]]]",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// Ramulator's memory traces, and VANS's, which extend them: `0x1000 R`.
    Ramulator {
        names: &["ramulator", "vans", "ramulator-memory"],
        syntax: "ADDRESS [R|W|C[:IDLE_CYCLES]]",
        level: TraceLevel::Memory,
        timing: TimingKind::None,
    },
    /// Ramulator's CPU traces: `3 20734016 20846400`.
    RamulatorCpu {
        names: &["ramulator-cpu"],
        syntax: "INSTRUCTIONS READ_ADDRESS [WRITE_ADDRESS]",
        level: TraceLevel::Memory,
        timing: TimingKind::Instructions,
    },
    /// Ramulator 2's load and store traces: `LD 0x1000`.
    Ramulator2 {
        names: &["ramulator2"],
        syntax: "LD|ST ADDRESS",
        level: TraceLevel::Memory,
        timing: TimingKind::None,
    },
    /// DRAMsim3's and DRAMSim2's: `0x1000 READ 30`.
    Dramsim3 {
        names: &["dramsim3", "dramsim2", "k6", "mase"],
        syntax: "ADDRESS READ|WRITE CYCLE",
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// NVMain's, in either version: `120 W 0x1000 DATA 0`.
    Nvmain {
        names: &["nvmain"],
        syntax: "CYCLE R|W ADDRESS DATA [OLD_DATA] THREAD",
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// A log of Valgrind's lackey tool: ` S 1ffeffff78,8`.
    Lackey {
        names: &["lackey", "valgrind"],
        syntax: "I|L|S|M ADDRESS,SIZE",
        level: TraceLevel::Cpu,
        timing: TimingKind::None,
    },
    /// The output of Pin's pinatrace tool: `0x7f3a10: W 0x7ffd5a18`.
    Pin {
        names: &["pin", "pinatrace"],
        syntax: "INSTRUCTION: R|W ADDRESS [SIZE [VALUE]]",
        level: TraceLevel::Cpu,
        timing: TimingKind::None,
    },
    /// Ramulator's CPU traces from before the caches: `5 0x2040 W`.
    RamulatorUnfiltered {
        names: &["ramulator-unfiltered"],
        syntax: "INSTRUCTIONS ADDRESS [R|W]",
        level: TraceLevel::Cpu,
        timing: TimingKind::Instructions,
    },
    /// DRAMSim2's traces without times: `0x1000 read`.
    Dramsim2Misc {
        names: &["dramsim2-misc", "misc"],
        syntax: "ADDRESS read|write [DATA]",
        level: TraceLevel::Memory,
        timing: TimingKind::None,
    },
    /// DRAMSys's, with absolute cycles: `31: (64) read 0x400`.
    Dramsys {
        names: &["dramsys", "stl"],
        syntax: "CYCLE: [(LENGTH)] read|write ADDRESS [0xDATA]",
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// DRAMSys's, with the cycles since the request before.
    DramsysRelative {
        names: &["dramsys-relative", "rstl"],
        syntax: "IDLE_CYCLES: [(LENGTH)] read|write ADDRESS [0xDATA]",
        level: TraceLevel::Memory,
        timing: TimingKind::None,
    },
    /// USIMM's: `12 R 0x1000 0x400100`.
    Usimm {
        names: &["usimm"],
        syntax: "INSTRUCTIONS R|W ADDRESS [PC]",
        level: TraceLevel::Memory,
        timing: TimingKind::Instructions,
    },
    /// Dinero's traditional form: `1 2040`.
    Dinero {
        names: &["dinero", "din"],
        syntax: "0|1|2 ADDRESS",
        level: TraceLevel::Cpu,
        timing: TimingKind::None,
    },
    /// Dinero IV's extended form: `w 2040 8`.
    DineroExtended {
        names: &["dinero-extended", "xdin"],
        syntax: "r|w|i ADDRESS HEX_SIZE",
        level: TraceLevel::Cpu,
        timing: TimingKind::None,
    },
    /// gem5's packet traces, as protobuf or as text: `r,4096,64,1000`. The numbering of the
    /// commands is inferred.
    Gem5 {
        names: &["gem5"],
        syntax: "[ID,]r|w,ADDRESS,SIZE,[FLAGS,]TICK[,PC] or TICK,COMMAND,ADDRESS,SIZE,FLAGS,ID,PC",
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// ChampSim's instructions, in binary records of 64 bytes.
    Champsim {
        names: &["champsim"],
        syntax: "(binary records of 64 bytes)",
        level: TraceLevel::Cpu,
        timing: TimingKind::Instructions,
    },
    /// ChampSim's CloudSuite traces, in binary records of 96 bytes.
    ChampsimCloudsuite {
        names: &["champsim-cloudsuite", "cloudsuite"],
        syntax: "(binary records of 96 bytes)",
        level: TraceLevel::Cpu,
        timing: TimingKind::Instructions,
    },
    /// fio's I/O logs, of version 2 or 3: `208 /dev/sda read 61440 4096`.
    Fio {
        names: &["fio", "iolog"],
        syntax: "[TIME] FILE read|write|trim|sync OFFSET LENGTH",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The default output of blkparse: `8,0 3 1 0.000000000 697 Q WS 2048 + 8 [dd]`.
    Blkparse {
        names: &["blkparse"],
        syntax: "MAJOR,MINOR CPU NUMBER SECONDS PID ACTION RWBS SECTOR + SECTORS",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The block traces of MSR Cambridge: `128166372000000000,web,0,Write,8192,4096,300`.
    Msr {
        names: &["msr", "msr-cambridge"],
        syntax: "TIME,HOST,DISK,Read|Write,OFFSET,SIZE,RESPONSE_TIME",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// Alibaba's cloud block traces: `3,W,8192,4096,1577808000000626`.
    Alibaba {
        names: &["alibaba"],
        syntax: "VOLUME,R|W,OFFSET,SIZE,MICROSECONDS",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// Tencent's cloud block traces: `1538323200,16,8,1,3`.
    Tencent {
        names: &["tencent"],
        syntax: "SECONDS,SECTOR,SECTORS,0|1,VOLUME",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The SYSTOR '17 traces: `1456135200.0131,0.0002,W,3,8192,4096`.
    Systor {
        names: &["systor"],
        syntax: "SECONDS,RESPONSE_TIME,R|W,LUN,OFFSET,SIZE",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The Storage Performance Council's format: `3,16,4096,w,0.0131`.
    Spc {
        names: &["spc"],
        syntax: "UNIT,SECTOR,SIZE,R|W,SECONDS[,...]",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// DiskSim's ASCII format, with times in milliseconds: `13.1 3 16 8 0`.
    Disksim {
        names: &["disksim"],
        syntax: "MILLISECONDS DISK SECTOR SECTORS FLAGS",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The same with times in nanoseconds, as in MQSim's traces.
    DisksimNs {
        names: &["disksim-ns", "mqsim"],
        syntax: "NANOSECONDS DISK SECTOR SECTORS FLAGS",
        level: TraceLevel::Module,
        timing: TimingKind::Timestamps,
    },
    /// The output of drmemtrace's `view` tool: `9 4: W0.T7 read 8 byte(s) @ 0x1000 by PC 0x40`.
    Drmemtrace {
        names: &["drmemtrace"],
        syntax: "RECORD INSTRUCTION: THREAD read|write SIZE byte(s) @ ADDRESS by PC",
        level: TraceLevel::Cpu,
        timing: TimingKind::Instructions,
    },
    /// gem5's packet traces, with the command numbers of releases 19 and 20.0.
    Gem5V19 {
        names: &["gem5-19"],
        syntax: Self::Gem5.syntax(),
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// gem5's packet traces, with the command numbers of releases 20.1 to 21.
    Gem5V21 {
        names: &["gem5-21"],
        syntax: Self::Gem5.syntax(),
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// gem5's packet traces, with the command numbers of releases 22 to 25.
    Gem5V25 {
        names: &["gem5-25"],
        syntax: Self::Gem5.syntax(),
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
    /// gem5's packet traces, with the command numbers of release 26.
    Gem5V26 {
        names: &["gem5-26"],
        syntax: Self::Gem5.syntax(),
        level: TraceLevel::Memory,
        timing: TimingKind::Timestamps,
    },
}

impl Format {
    /// Returns the names that `from_str` accepts. The first is the canonical name.
    pub fn names(self) -> &'static [&'static str] {
        self.get_info().names
    }

    /// Returns the syntax of a line, for error messages.
    pub(crate) fn syntax(self) -> &'static str {
        self.get_info().syntax
    }

    /// Returns where in the memory hierarchy the addresses were observed.
    pub(crate) fn level(self) -> TraceLevel {
        self.get_info().level
    }

    /// Returns whether the requests have disk offsets, and are replayed in the block region.
    pub fn is_block_trace(self) -> bool {
        self.level() == TraceLevel::Module && self != Self::Pcmdimm
    }

    /// Maps a versioned gem5 format to `Gem5`, which has the same syntax and infers the version.
    /// Returns any other format unchanged.
    pub(crate) fn without_version(self) -> Self {
        match self {
            Self::Gem5V19 | Self::Gem5V21 | Self::Gem5V25 | Self::Gem5V26 => Self::Gem5,
            format => format,
        }
    }

    /// Returns whether the format counts the instructions between accesses, instead of giving
    /// times.
    pub(crate) fn has_instruction_timing(self) -> bool {
        self.get_info().timing == TimingKind::Instructions
    }

    /// Returns whether a request in this format can have an absolute issue time.
    pub(crate) fn has_timestamps(self) -> bool {
        self.get_info().timing == TimingKind::Timestamps
    }

    /// Returns whether valid lines contain commas or semicolons.
    pub(crate) fn has_separators(self) -> bool {
        self.syntax().contains([',', ';'])
    }

    /// Returns the formats that the file name in `path` suggests.
    pub(crate) fn from_file_name(path: &Path) -> &'static [Self] {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_ascii_lowercase();
        let uncompressed_name = [".gz", ".zst", ".xz", ".bz2"]
            .iter()
            .find_map(|suffix| name.strip_suffix(suffix));
        match uncompressed_name
            .unwrap_or(&name)
            .rsplit_once('.')
            .map(|(_, extension)| extension)
        {
            Some("stl") => &[Self::Dramsys],
            Some("rstl") => &[Self::DramsysRelative],
            Some("din" | "xdin" | "extended_din") => &[Self::Dinero, Self::DineroExtended],
            _ if name.contains("champsim") => &[Self::Champsim, Self::ChampsimCloudsuite],
            _ => &[],
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.names()[0])
    }
}

/// A name that no [`Format`] has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no trace format has this name; use one of: {}", list_format_names())]
pub struct UnknownFormatError;

fn list_format_names() -> String {
    Format::ALL
        .iter()
        .map(Format::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}

impl FromStr for Format {
    type Err = UnknownFormatError;

    fn from_str(text: &str) -> Result<Self, UnknownFormatError> {
        let has_name = |format: &&Self| {
            format
                .names()
                .iter()
                .any(|name| name.eq_ignore_ascii_case(text))
        };
        Self::ALL
            .iter()
            .find(has_name)
            .copied()
            .ok_or(UnknownFormatError)
    }
}
