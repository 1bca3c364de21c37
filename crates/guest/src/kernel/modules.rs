//! Selects the kernel modules that the guest loads, and their order.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// ext4 requests its checksum by name, so `modules.dep` omits it. Newer kernels have it built in.
const EXT4_CHECKSUM_MODULE: &str = "crc32c_generic";

/// A feature of the guest that needs kernel modules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Driver {
    /// The agent's port and the root file system.
    Base,
    Disk,
    Nvdimm,
    DeviceDax,
    Ext4,
    SystemMemory,
    Network,
}

impl Driver {
    /// The drivers that a kernel must have to be selected automatically.
    pub(crate) const REQUIRED: [Self; 5] = [
        Self::Nvdimm,
        Self::DeviceDax,
        Self::Base,
        Self::Disk,
        Self::Ext4,
    ];
    pub(crate) const OPTIONAL: [Self; 2] = [Self::SystemMemory, Self::Network];

    fn get_module_names(&self) -> &'static [&'static str] {
        match self {
            Self::Base => &[
                "virtio_pci",
                "virtio_console",
                "9pnet_virtio",
                "9p",
                "overlay",
            ],
            Self::Disk => &["virtio_blk"],
            Self::Nvdimm => &["nd_pmem", "nfit"],
            Self::DeviceDax => &["device_dax", "dax_pmem"],
            Self::Ext4 => &["ext4"],
            Self::SystemMemory => &["kmem"],
            Self::Network => &["virtio_net"],
        }
    }
}

/// The contents of a kernel's `modules.dep` and `modules.builtin`.
pub(crate) struct ModuleIndex {
    directory: PathBuf,
    /// By module name: its file and then its dependencies' files, the most basic last, separated
    /// by spaces.
    loadable: HashMap<String, String>,
    built_in: Vec<String>,
}

impl ModuleIndex {
    /// Reads the index files in `directory`. An unreadable file counts as empty.
    pub(crate) fn read(directory: &Path) -> Self {
        let read_file = |name| std::fs::read_to_string(directory.join(name)).unwrap_or_default();
        let parse_line = |line: &str| {
            let (file, dependencies) = line.split_once(':')?;
            Some((to_module_name(file), format!("{file}{dependencies}")))
        };
        Self {
            directory: directory.into(),
            loadable: read_file("modules.dep")
                .lines()
                .filter_map(parse_line)
                .collect(),
            built_in: read_file("modules.builtin")
                .lines()
                .map(to_module_name)
                .collect(),
        }
    }

    /// Returns the modules of `drivers` that are neither loadable nor built in.
    pub(crate) fn list_missing_modules(&self, drivers: &[Driver]) -> Vec<&'static str> {
        let names = drivers.iter().flat_map(Driver::get_module_names).copied();
        names
            .filter(|&name| !self.loadable.contains_key(name))
            .filter(|&name| !self.built_in.iter().any(|module| module == name))
            .collect()
    }

    /// Returns the module files to load for `drivers`, each after its dependencies.
    pub(crate) fn resolve_load_order(&self, drivers: &[Driver]) -> Vec<PathBuf> {
        let mut names = Vec::from_iter(
            drivers
                .contains(&Driver::Ext4)
                .then_some(EXT4_CHECKSUM_MODULE),
        );
        names.extend(drivers.iter().flat_map(Driver::get_module_names));
        let mut paths = Vec::new();
        for files in names.into_iter().filter_map(|name| self.loadable.get(name)) {
            for file in files.split_whitespace().rev() {
                let path = self.directory.join(file);
                if !paths.contains(&path) {
                    paths.push(path);
                }
            }
        }
        paths
    }
}

/// Converts a path such as `kernel/virtio-blk.ko.xz` to `virtio_blk`.
fn to_module_name(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or(path);
    name.split('.').next().unwrap_or(name).replace('-', "_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_loads_once_after_its_dependencies_unless_it_is_built_in() {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path();
        let dependencies =
            "a/nd_pmem.ko.xz: a/nd_btt.ko.xz a/libnvdimm.ko.xz\nb/nfit.ko: a/libnvdimm.ko.xz\n";
        std::fs::write(root.join("modules.dep"), dependencies).unwrap();
        std::fs::write(root.join("modules.builtin"), "c/virtio-blk.ko\n").unwrap();

        let index = ModuleIndex::read(root);
        let drivers = [Driver::Nvdimm, Driver::Disk, Driver::Ext4];
        let expected = "a/libnvdimm.ko.xz a/nd_btt.ko.xz a/nd_pmem.ko.xz b/nfit.ko";
        let expected: Vec<_> = expected.split(' ').map(|file| root.join(file)).collect();
        assert_eq!(index.resolve_load_order(&drivers), expected);
        assert_eq!(index.list_missing_modules(&drivers), ["ext4"]);
    }
}
