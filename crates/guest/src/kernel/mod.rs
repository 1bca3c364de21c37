//! Finds or fetches a kernel for the guest.

mod image;
mod modules;

use std::fs;
use std::path::{Path, PathBuf};

use crate::distribution::Distribution;
use crate::error::Error;
use crate::tools::{create_tool_command, run_to_completion};
pub(crate) use image::extract_vmlinux;
pub(crate) use modules::{Driver, ModuleIndex};

const FETCH_SCRIPT: &str = include_str!("../../scripts/fetch-kernel.sh");
const SYSTEM_CACHE: &str = "/var/cache/pcmdimm/kernel";
const MODULE_TREES: [&str; 2] = ["lib/modules", "usr/lib/modules"];

/// A Linux kernel for x86-64, with its modules if it has any.
#[derive(Clone, Debug)]
pub struct Kernel {
    path: PathBuf,
    release: String,
    modules_directory: Option<PathBuf>,
}

impl Kernel {
    /// Returns the first readable kernel that has the required drivers. It searches the user's
    /// cache, the system's cache, and then the host's `/boot` and module directories.
    pub fn find() -> Result<Self, Error> {
        let system_roots = [SYSTEM_CACHE, "/"].map(PathBuf::from);
        let mut roots = get_kernel_cache_directory().into_iter().chain(system_roots);
        roots
            .find_map(|root| Self::find_under(&root))
            .ok_or(Error::NoKernel)
    }

    /// Returns the first kernel under `root` that has all required drivers.
    fn find_under(root: &Path) -> Option<Self> {
        let mut kernels = list_images(root).into_iter().flat_map(Self::open);
        kernels.find(|kernel| {
            let index = kernel.modules_directory().map(ModuleIndex::read);
            index.is_some_and(|index| index.list_missing_modules(&Driver::REQUIRED).is_empty())
        })
    }

    /// Unpacks Debian's or Ubuntu's kernel packages into the user's cache, using apt without root
    /// privileges. On other distributions this is the same as [`find`](Self::find).
    pub fn fetch() -> Result<Self, Error> {
        if !Distribution::detect().can_fetch_kernel() {
            return Self::find();
        }
        let fetch_error = |message| Error::ToolFailed {
            tool: "fetching a kernel".into(),
            message,
        };
        let cache =
            get_kernel_cache_directory().ok_or_else(|| fetch_error("HOME is not set".into()))?;
        if !cache.exists() {
            let mut shell = create_tool_command("sh", "dash")?;
            shell.args(["-c", FETCH_SCRIPT, "fetch-kernel"]).arg(&cache);
            run_to_completion(&mut shell).map_err(|error| match error {
                Error::ToolFailed { message, .. } => fetch_error(message),
                error => error,
            })?;
        }
        Self::find().map_err(|_| fetch_error(format!("{} is damaged: remove it", cache.display())))
    }

    /// Opens a bzImage or an ELF vmlinux.
    ///
    /// Its modules are searched for in its own directory if that is named `RELEASE`, and then in
    /// `lib/modules/RELEASE` and `usr/lib/modules/RELEASE` under its directory, under that
    /// directory's parent, and under `/`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let given_path = path.as_ref();
        let read_error = |error| Error::UnreadableKernel {
            path: given_path.into(),
            error,
        };
        let path = given_path.canonicalize().map_err(read_error)?;
        let release = image::read_release(&path)
            .map_err(read_error)?
            .ok_or_else(|| Error::UnknownKernelFormat(given_path.into()))?;
        let modules_directory = find_modules_directory(&path, &release);
        Ok(Self {
            path,
            release,
            modules_directory,
        })
    }

    /// Uses the modules in `directory`, which must contain `modules.dep`.
    pub fn with_modules(mut self, directory: impl AsRef<Path>) -> Result<Self, Error> {
        let directory = directory.as_ref();
        match directory.canonicalize() {
            Ok(canonical) if canonical.join("modules.dep").exists() => {
                self.modules_directory = Some(canonical);
                Ok(self)
            }
            _ => Err(Error::MissingModuleIndex {
                path: self.path,
                directory: directory.into(),
            }),
        }
    }

    /// The canonical path of the image.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The release, as `uname -r` prints it.
    pub fn release(&self) -> &str {
        &self.release
    }

    /// The directory that contains `modules.dep`. Without one, every driver is assumed built in.
    pub fn modules_directory(&self) -> Option<&Path> {
        self.modules_directory.as_deref()
    }
}

/// Returns the first directory with a `modules.dep` for the kernel `image` of `release`: the
/// image's own directory if it is named `release`, and then the module trees that `Kernel::open`
/// lists.
fn find_modules_directory(image: &Path, release: &str) -> Option<PathBuf> {
    let image_directory = image.parent().filter(|parent| parent.ends_with(release));
    let roots = image.ancestors().skip(1).take(2).chain([Path::new("/")]);
    let trees = roots.flat_map(|root| MODULE_TREES.map(|tree| root.join(tree).join(release)));
    let mut candidates = image_directory.map(Path::to_owned).into_iter().chain(trees);
    candidates.find(|directory| directory.join("modules.dep").exists())
}

/// Returns the directory `pcmdimm/kernel` in the user's XDG cache.
fn get_kernel_cache_directory() -> Option<PathBuf> {
    let get_absolute_path = |variable| {
        let path = PathBuf::from(std::env::var_os(variable)?);
        path.is_absolute().then_some(path)
    };
    let cache = get_absolute_path("XDG_CACHE_HOME")
        .or_else(|| Some(get_absolute_path("HOME")?.join(".cache")))?;
    Some(cache.join("pcmdimm/kernel"))
}

/// Returns the paths of the entries of `directory`, or none if it is unreadable.
fn list_directory(directory: PathBuf) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(|entry| Some(entry.ok()?.path()))
}

/// Lists the images in `root`'s boot and module directories: uncompressed first, then newest first.
fn list_images(root: &Path) -> Vec<PathBuf> {
    let releases = MODULE_TREES
        .into_iter()
        .flat_map(|tree| list_directory(root.join(tree)));
    let mut images: Vec<_> = list_directory(root.join("boot"))
        .chain(releases.map(|directory| directory.join("vmlinuz")))
        .filter_map(|path| {
            let suffix = path.file_name()?.to_str()?.strip_prefix("vmlinu")?;
            let modified = path.metadata().ok()?.modified().ok()?;
            Some((!suffix.starts_with('z'), modified, path))
        })
        .collect();
    images.sort();
    images.into_iter().rev().map(|(.., path)| path).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASE: &str = "6.17.1-300.test.x86_64";
    const BUILT_IN: &str = "virtio_pci virtio_console virtio_blk ext4 overlay";
    const LOADABLE: &str = "9pnet_virtio 9p nd_pmem nfit device_dax dax_pmem";

    fn write_file(path: &Path, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Writes a bzImage header at `image` and a module index in `tree`, both relative to `root`.
    fn install_kernel(root: &Path, image: &str, tree: &str, loadable: &str) -> Kernel {
        let root = root.canonicalize().unwrap();
        let mut header = vec![0; 0x300];
        header[0x202..0x206].copy_from_slice(b"HdrS");
        header[0x20f] = 1;
        header.extend(format!("{RELEASE} (builder)").bytes());
        write_file(&root.join(image), header);

        let modules = root.join(tree).join(RELEASE);
        let format_index = |names: &str, suffix| -> String {
            names
                .split(' ')
                .flat_map(|name| ["kernel/", name, suffix])
                .collect()
        };
        write_file(
            &modules.join("modules.dep"),
            format_index(loadable, ".ko.zst:\n"),
        );
        write_file(
            &modules.join("modules.builtin"),
            format_index(BUILT_IN, ".ko\n"),
        );
        Kernel {
            path: root.join(image),
            release: RELEASE.into(),
            modules_directory: Some(modules),
        }
    }

    #[test]
    fn a_kernel_is_found_with_its_modules_in_each_distributions_layout() {
        for (image, tree) in [
            ("boot/vmlinuz-RELEASE", "lib/modules"),
            ("boot/vmlinuz-linux", "usr/lib/modules"),
            ("lib/modules/RELEASE/vmlinuz", "lib/modules"),
            ("usr/lib/modules/RELEASE/vmlinuz", "usr/lib/modules"),
        ] {
            let root = tempfile::tempdir().unwrap();
            let image = image.replace("RELEASE", RELEASE);
            let expected = install_kernel(root.path(), &image, tree, LOADABLE);
            let kernel = Kernel::find_under(root.path()).expect(&image);
            assert_eq!(kernel.path, expected.path);
            assert_eq!(kernel.modules_directory, expected.modules_directory);
            assert_eq!(kernel.release, RELEASE);
        }
    }

    #[test]
    fn a_kernel_without_the_nvdimm_drivers_is_skipped() {
        let root = tempfile::tempdir().unwrap();
        let kernel = install_kernel(
            root.path(),
            "boot/vmlinuz",
            "lib/modules",
            "9pnet_virtio 9p",
        );
        assert!(Kernel::find_under(root.path()).is_none());
        let index = ModuleIndex::read(kernel.modules_directory().unwrap());
        let missing = index.list_missing_modules(&Driver::REQUIRED);
        assert_eq!(missing, ["nd_pmem", "nfit", "device_dax", "dax_pmem"]);
    }

    #[test]
    fn an_invalid_image_in_boot_does_not_hide_one_in_a_module_directory() {
        let root = tempfile::tempdir().unwrap();
        let image = format!("usr/lib/modules/{RELEASE}/vmlinuz");
        let expected = install_kernel(root.path(), &image, "usr/lib/modules", LOADABLE);
        write_file(&root.path().join("boot/vmlinux-0"), "not a kernel");
        assert_eq!(Kernel::find_under(root.path()).unwrap().path, expected.path);
    }
}
