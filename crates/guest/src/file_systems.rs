//! The guest's mounts: the host's root, scratch space, shared directories and far memory.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pcmdimm_guest_programs::protocol::FrameKind;
use rustix::mount::MountFlags;

use crate::error::Error;
use crate::guest::Guest;
use crate::kernel::Kernel;
use crate::pmem::{MOUNT_POINT, PmemMode};
use crate::shares::{SCRATCH_DIRECTORIES, TMPFS_DIRECTORIES};

/// The mount point of the host's root in the initramfs.
const NEW_ROOT: &str = "/host";
/// Holds pcmdimm's own files in the guest.
pub(crate) const STATE_DIRECTORY: &str = "/run/pcmdimm";
/// Holds the upper layer of each scratch directory, under that directory's path.
pub(crate) const UPPER_LAYERS: &str = "/run/pcmdimm/upper";

/// 9p options for the read-only root. Its files are assumed not to change, so they are cached.
const ROOT_OPTIONS: &str = "trans=virtio,version=9p2000.L,msize=512000,cache=loose";
/// 9p options for a share, whose every read goes to the host.
const SHARE_OPTIONS: &str = "trans=virtio,version=9p2000.L,msize=512000,cache=mmap";

const READ_WRITE: MountFlags = MountFlags::empty();
const READ_ONLY: MountFlags = MountFlags::RDONLY;
/// Linux's `MS_REMOUNT`, which rustix does not export.
const REMOUNT: MountFlags = MountFlags::from_bits_retain(0x20);

impl Guest {
    /// Makes the agent create `target` if necessary, and call `mount(2)` with these arguments.
    fn mount(
        &mut self,
        source: &str,
        target: impl AsRef<Path>,
        file_system: &str,
        flags: MountFlags,
        options: &str,
    ) -> Result<(), Error> {
        let target = target.as_ref();
        let flags = flags.bits().to_string();
        let fields = [
            source.as_bytes(),
            target.as_os_str().as_bytes(),
            file_system.as_bytes(),
            flags.as_bytes(),
            options.as_bytes(),
        ];
        self.request(
            &format!("mount {}", target.display()),
            FrameKind::Mount,
            &fields,
        )
    }

    fn create_directory(&mut self, path: &str) -> Result<(), Error> {
        self.request_on_paths(FrameKind::CreateDirectory, &[path])
    }

    /// Makes the host's root the guest's, and mounts everything else except far memory.
    pub(crate) fn mount_file_systems(&mut self, kernel: &Kernel) -> Result<(), Error> {
        let mut exports = self.exports.clone().into_iter().peekable();
        match exports.next_if(|export| export.path == Path::new("/")) {
            Some(root) => self.mount(&root.tag, NEW_ROOT, "9p", READ_WRITE, SHARE_OPTIONS)?,
            None => self.mount("host", NEW_ROOT, "9p", READ_ONLY, ROOT_OPTIONS)?,
        }
        self.request_on_paths(FrameKind::SwitchRoot, &[NEW_ROOT])?;
        self.mount_system_directories()?;
        self.mount_scratch_directories()?;
        self.create_pmem_mount_point()?;
        self.expose_kernel_modules(kernel)?;
        for export in exports {
            let flags = if export.is_writable {
                READ_WRITE
            } else {
                READ_ONLY
            };
            self.mount(&export.tag, &export.path, "9p", flags, SHARE_OPTIONS)?;
        }
        // Otherwise a write to a device that the guest lacks would create a regular file in RAM.
        // The kernel still adds device nodes, through a mount of its own.
        self.mount("", "/dev", "", REMOUNT | MountFlags::BIND | READ_ONLY, "")
    }

    /// Sets up `/proc`, `/sys`, `/dev`, `/run` and the host name.
    fn mount_system_directories(&mut self) -> Result<(), Error> {
        for (file_system, target) in [
            ("proc", "/proc"),
            ("sysfs", "/sys"),
            ("devtmpfs", "/dev"),
            ("devpts", "/dev/pts"),
        ] {
            self.mount(file_system, target, file_system, READ_WRITE, "")?;
        }
        for directory in TMPFS_DIRECTORIES {
            self.mount("tmpfs", directory, "tmpfs", READ_WRITE, "")?;
        }
        self.write_file("/proc/sys/kernel/hostname", b"pcmdimm")?;
        for target_and_link in [
            ["/proc/self/fd", "/dev/fd"],
            ["/proc/self/fd/0", "/dev/stdin"],
            ["/proc/self/fd/1", "/dev/stdout"],
            ["/proc/self/fd/2", "/dev/stderr"],
        ] {
            self.request_on_paths(FrameKind::CreateSymlink, &target_and_link)?;
        }
        Ok(())
    }

    /// Covers each of `SCRATCH_DIRECTORIES` that the host has with a writable overlay, whose
    /// changes stay in the guest's RAM.
    fn mount_scratch_directories(&mut self) -> Result<(), Error> {
        for directory in SCRATCH_DIRECTORIES {
            if !Path::new(directory).is_dir() {
                continue;
            }
            let upper = format!("{UPPER_LAYERS}{directory}");
            let work = format!("{STATE_DIRECTORY}/work{directory}");
            self.create_directory(&upper)?;
            self.create_directory(&work)?;
            let options = format!("lowerdir={directory},upperdir={upper},workdir={work}");
            self.mount("scratch", directory, "overlay", READ_WRITE, &options)?;
        }
        Ok(())
    }

    /// Adds [`MOUNT_POINT`] to the host's `/mnt`, in a read-only overlay.
    fn create_pmem_mount_point(&mut self) -> Result<(), Error> {
        if !Path::new("/mnt").is_dir() {
            return Ok(());
        }
        self.create_directory(&format!("{STATE_DIRECTORY}{MOUNT_POINT}"))?;
        let options = format!("lowerdir={STATE_DIRECTORY}/mnt:/mnt");
        self.mount("mnt", "/mnt", "overlay", READ_ONLY, &options)
    }

    /// Makes the modules of `kernel` appear under `/lib/modules`, and enables loading on demand.
    fn expose_kernel_modules(&mut self, kernel: &Kernel) -> Result<(), Error> {
        const MODPROBE_WRAPPER: &str = "/run/pcmdimm/modprobe";
        const PRIVATE_LIB: &str = "/run/pcmdimm/lib";
        let Some(modules) = kernel.modules_directory() else {
            return Ok(());
        };
        let link = format!("{PRIVATE_LIB}/modules/{}", kernel.release());
        self.create_directory(&format!("{PRIVATE_LIB}/modules"))?;
        let fields = [modules.as_os_str().as_bytes(), link.as_bytes()];
        self.request("link its modules", FrameKind::CreateSymlink, &fields)?;
        let script = "#!/bin/sh\nexec /sbin/modprobe -C /dev/null -d /run/pcmdimm \"$@\"\n";
        self.write_file(MODPROBE_WRAPPER, script.as_bytes())?;
        self.write_file("/proc/sys/kernel/modprobe", MODPROBE_WRAPPER.as_bytes())?;

        let standard_directory = Path::new("/lib/modules").join(kernel.release());
        if standard_directory.join("modules.dep").exists() {
            return Ok(());
        }
        // The root is read-only, so an overlay adds the link to the deepest existing directory.
        for suffix in ["/modules", ""] {
            let target = format!("/lib{suffix}");
            if Path::new(&target).is_dir() {
                let options = format!("lowerdir={PRIVATE_LIB}{suffix}:{target}");
                return self.mount("modules", target, "overlay", READ_ONLY, &options);
            }
        }
        Ok(())
    }

    /// Mounts far memory's ext4 file system on [`MOUNT_POINT`], replaying its journal if necessary.
    pub fn mount_pmem(&mut self) -> Result<(), Error> {
        // The commit interval is counted in ticks, which are not dilated. The last two options
        // disable background work that would count as the command's.
        let commit = 5 * self.dilation;
        let options = format!("dax=always,commit={commit},noinit_itable,no_prefetch_block_bitmaps");
        let device = PmemMode::Fsdax.device_path();
        self.mount(device, MOUNT_POINT, "ext4", MountFlags::NOATIME, &options)
    }

    /// Syncs and unmounts every file system on far memory or the disk, including those that a
    /// command mounted. Returns false if one is still in use.
    pub fn unmount_devices(&mut self) -> Result<bool, Error> {
        self.request("write back its file systems", FrameKind::Sync, &[])?;
        // A file system that stays mounted has been synced. The next mount replays its journal.
        let reply = self.try_request(FrameKind::UnmountDevices, &[])?;
        if let Err(reason) = &reply {
            log::warn!("the guest cannot unmount a file system: {reason}");
        }
        Ok(reply.is_ok())
    }

    /// Syncs and unmounts every file system on far memory or the disk, then terminates QEMU.
    pub fn shut_down(mut self) -> Result<(), Error> {
        self.unmount_devices().map(drop)
    }
}
