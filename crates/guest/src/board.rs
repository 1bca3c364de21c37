//! QEMU's arguments for RAM and the NVDIMM, for pcmdimm's guests and for users' virtual machines.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

/// Kernel arguments that leave hot-plugged memory offline for `daxctl`, and select the copy
/// routines that survive a poisoned line, as a server's kernel does by default.
pub const MEMORY_KERNEL_ARGUMENTS: &str = "memhp_default_state=offline mce=recovery";

/// The value of `-accel` for a guest on the model's clock. Only one of its vCPUs runs at a time,
/// and switching between them is cheaper on one thread.
pub const SINGLE_THREADED_TCG: &str = "tcg,thread=single";

/// A q35 board whose RAM is the QEMU memory backend with the ID `ram`.
#[derive(Clone, Copy, Debug)]
pub struct Board<'a> {
    /// The size of that backend in bytes.
    pub ram_size: u64,
    /// The number of vCPUs.
    pub cpu_count: u32,
    /// The path of the file that backs the NVDIMM, and its size in bytes.
    pub nvdimm: Option<(&'a Path, u64)>,
    /// Whether the CPU's caches are saved at a power cut.
    pub eadr: bool,
}

impl Board<'_> {
    /// Returns `[option, value]` pairs. The NVDIMM is alone on NUMA node 1, where it can become
    /// system memory.
    pub fn to_qemu_arguments(self) -> Vec<[OsString; 2]> {
        let ram_size = self.ram_size;
        let Some((path, size)) = self.nvdimm else {
            return vec![
                format_option("-machine", "q35,memory-backend=ram"),
                format_option("-m", format!("{ram_size}B")),
            ];
        };
        let domain = if self.eadr { "cpu" } else { "mem-ctrl" };
        let max_size = ram_size + size.next_multiple_of(1 << 30);
        let last_cpu = self.cpu_count - 1;
        let backend = format!("memory-backend-file,id=far,size={size},share=on,align=2M,mem-path=");
        vec![
            format_option(
                "-machine",
                format!("q35,nvdimm=on,nvdimm-persistence={domain}"),
            ),
            format_option("-m", format!("{ram_size}B,slots=1,maxmem={max_size}B")),
            format_option(
                "-numa",
                format!("node,nodeid=0,cpus=0-{last_cpu},memdev=ram"),
            ),
            format_option("-numa", "node,nodeid=1"),
            format_option("-object", append_escaped_path(&backend, path)),
            format_option("-device", "nvdimm,id=nvdimm,memdev=far,node=1"),
        ]
    }
}

pub(crate) fn format_option(option: &str, value: impl Into<OsString>) -> [OsString; 2] {
    [option.into(), value.into()]
}

/// Appends `path` to the QEMU property list `properties`, doubling each comma in `path`.
pub(crate) fn append_escaped_path(properties: &str, path: &Path) -> OsString {
    let parts: Vec<_> = path
        .as_os_str()
        .as_bytes()
        .split(|&byte| byte == b',')
        .collect();
    OsString::from_vec([properties.as_bytes(), &parts.join(&b",,"[..])].concat())
}
