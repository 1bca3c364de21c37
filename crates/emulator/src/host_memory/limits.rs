//! Reads how much more memory this process can allocate before the OOM killer runs.

use std::fs;
use std::path::{Path, PathBuf};

/// The memory that is available under one limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AvailableMemory {
    pub bytes: u64,
    /// The cgroup's limit in bytes, or `None` for the host's memory.
    pub cgroup_limit: Option<u64>,
}

/// The paths and field names of one version of cgroups.
struct CgroupVersion {
    mount: &'static str,
    /// The controller's name in `/proc/self/cgroup`.
    controller: &'static str,
    memory_limit_file: &'static str,
    memory_usage_file: &'static str,
    swap_limit_file: &'static str,
    swap_usage_file: &'static str,
    swap_includes_memory: bool,
    /// The fields of `memory.stat` that the kernel reclaims before it kills.
    reclaimable: &'static [&'static str],
}

const CGROUP_VERSIONS: &[CgroupVersion] = &[
    CgroupVersion {
        mount: "sys/fs/cgroup",
        controller: "",
        memory_limit_file: "memory.max",
        memory_usage_file: "memory.current",
        swap_limit_file: "memory.swap.max",
        swap_usage_file: "memory.swap.current",
        swap_includes_memory: false,
        reclaimable: &["active_file", "inactive_file", "slab_reclaimable"],
    },
    CgroupVersion {
        mount: "sys/fs/cgroup/memory",
        controller: "memory",
        memory_limit_file: "memory.limit_in_bytes",
        memory_usage_file: "memory.usage_in_bytes",
        swap_limit_file: "memory.memsw.limit_in_bytes",
        swap_usage_file: "memory.memsw.usage_in_bytes",
        swap_includes_memory: true,
        reclaimable: &["total_active_file", "total_inactive_file"],
    },
];

/// The memory limits of the host and of the cgroups that contain this process.
pub(crate) struct MemoryLimits {
    root: PathBuf,
    cgroups: Vec<(PathBuf, &'static CgroupVersion)>,
}

impl MemoryLimits {
    /// Finds this process's cgroups. `root` is the directory that contains `proc` and `sys`.
    pub(crate) fn discover(root: &Path) -> Self {
        let membership = read_or_empty(&root.join("proc/self/cgroup"));
        let mut cgroups = Vec::new();
        for version in CGROUP_VERSIONS {
            let own_path = membership.lines().find_map(|line| {
                let (_, entry) = line.split_once(':')?;
                let (controllers, path) = entry.split_once(':')?;
                controllers
                    .split(',')
                    .any(|name| name == version.controller)
                    .then_some(path)
            });
            // An ancestor's limit applies too, and a container may see its cgroup as the root.
            let paths = own_path
                .into_iter()
                .flat_map(|path| Path::new(path.trim_matches('/')).ancestors());
            cgroups.extend(paths.map(|path| (root.join(version.mount).join(path), version)));
        }
        Self {
            root: root.to_owned(),
            cgroups,
        }
    }

    /// Returns the minimum available memory under all limits, including swap.
    pub(crate) fn read_available(&self) -> Option<AvailableMemory> {
        let meminfo = read_or_empty(&self.root.join("proc/meminfo"));
        let swap = parse_field(&meminfo, "SwapFree:").unwrap_or(0) << 10;
        let available = parse_field(&meminfo, "MemAvailable:");
        let host = available.map(|kib| AvailableMemory {
            bytes: (kib << 10) + swap,
            cgroup_limit: None,
        });
        let cgroups = self
            .cgroups
            .iter()
            .filter_map(|(path, version)| version.read_available(path, swap));
        cgroups.chain(host).min_by_key(|available| available.bytes)
    }

    /// Returns the resident anonymous memory of this process.
    pub(crate) fn read_used_bytes(&self) -> Option<u64> {
        let status = read_or_empty(&self.root.join("proc/self/status"));
        parse_field(&status, "RssAnon:").map(|kib| kib << 10)
    }
}

impl CgroupVersion {
    /// Returns the memory available in `cgroup`, or `None` if it has no limit. `free_swap` is the
    /// host's.
    fn read_available(&self, cgroup: &Path, free_swap: u64) -> Option<AvailableMemory> {
        let read_number = |name: &str| read_or_empty(&cgroup.join(name)).trim().parse::<u64>().ok();
        let limit = read_number(self.memory_limit_file)?;
        let unused_bytes = limit.saturating_sub(read_number(self.memory_usage_file)?);
        let swap = read_number(self.swap_limit_file)
            .zip(read_number(self.swap_usage_file))
            .map(|(limit, used)| {
                limit
                    .saturating_sub(used)
                    .saturating_sub(u64::from(self.swap_includes_memory) * unused_bytes)
            });
        let statistics = read_or_empty(&cgroup.join("memory.stat"));
        let reclaimable = self
            .reclaimable
            .iter()
            .filter_map(|name| parse_field(&statistics, name));
        let swap = swap.map_or(free_swap, |swap| swap.min(free_swap));
        let bytes = reclaimable
            .chain([swap])
            .fold(unused_bytes, u64::saturating_add);
        Some(AvailableMemory {
            bytes,
            cgroup_limit: Some(limit),
        })
    }
}

fn read_or_empty(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// Returns the number that follows `name` at the start of a line of `text`.
fn parse_field(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next()? == name).then(|| words.next()?.parse().ok())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_available_with(files: &[(&str, &str)]) -> Option<AvailableMemory> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        MemoryLimits::discover(root.path()).read_available()
    }

    const MEMINFO: (&str, &str) = ("proc/meminfo", "MemAvailable:  8 kB\nSwapFree:  2 kB\n");

    #[test]
    fn host_memory_is_the_limit_without_a_cgroup() {
        assert_eq!(
            read_available_with(&[MEMINFO]),
            Some(AvailableMemory {
                bytes: 10240,
                cgroup_limit: None
            })
        );
        assert_eq!(read_available_with(&[]), None);
    }

    #[test]
    fn parent_cgroup_limit_includes_page_cache_and_swap() {
        let available = read_available_with(&[
            MEMINFO,
            ("proc/self/cgroup", "0::/job/step\n"),
            ("sys/fs/cgroup/job/step/memory.max", "max\n"),
            ("sys/fs/cgroup/job/memory.max", "5000\n"),
            ("sys/fs/cgroup/job/memory.current", "4900\n"),
            (
                "sys/fs/cgroup/job/memory.stat",
                "anon 4000\ninactive_file 700\nactive_file 20\n",
            ),
            ("sys/fs/cgroup/job/memory.swap.max", "3\n"),
            ("sys/fs/cgroup/job/memory.swap.current", "0\n"),
        ]);
        assert_eq!(
            available,
            Some(AvailableMemory {
                bytes: 823,
                cgroup_limit: Some(5000)
            })
        );
    }

    #[test]
    fn cgroup_v1_container_finds_its_limit_at_the_root() {
        let available = read_available_with(&[
            MEMINFO,
            ("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/1f\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "5000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "4900\n"),
            ("sys/fs/cgroup/memory/memory.memsw.limit_in_bytes", "5003\n"),
            ("sys/fs/cgroup/memory/memory.memsw.usage_in_bytes", "4900\n"),
        ]);
        assert_eq!(
            available,
            Some(AvailableMemory {
                bytes: 103,
                cgroup_limit: Some(5000)
            })
        );
    }
}
