//! The shared memory through which the QEMU plugin sends its event stream.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::slice;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;

use memmap2::MmapRaw;
use pcmdimm_cpu::core_model::{Block, BlockHeader};
use pcmdimm_cpu::stream::{self, ControlBlock, PluginSetup};
use rustix::fs::{FlockOperation, flock};
use rustix::thread::futex;

use crate::memfd::{create_zeroed_memfd, get_proc_path};

/// A mapping with the layout of [`stream`]. The plugin does not modify data that it has published.
pub(crate) struct StreamMemory {
    file: File,
    mapping: MmapRaw,
}

impl StreamMemory {
    /// Creates and maps the shared memory for `setup.vcpu_count` vCPUs, and publishes `setup` in
    /// it.
    pub(crate) fn new(setup: PluginSetup) -> io::Result<Self> {
        let size = stream::get_shared_memory_size(setup.vcpu_count);
        let file = create_zeroed_memfd("pcmdimm-stream", size as u64)?;
        let memory = Self {
            mapping: MmapRaw::map_raw(&file)?,
            file,
        };
        memory.control().set_setup(setup);
        Ok(memory)
    }

    /// The path at which the plugin opens the shared memory.
    pub(crate) fn path(&self) -> PathBuf {
        get_proc_path(&self.file)
    }

    /// Whether a plugin holds the lock that it takes when it is loaded.
    pub(crate) fn is_plugin_connected(&self) -> bool {
        flock(&self.file, FlockOperation::NonBlockingLockShared).is_err()
            || flock(&self.file, FlockOperation::Unlock).is_err()
    }

    #[inline]
    pub(crate) fn control(&self) -> &ControlBlock {
        // SAFETY: the mapping is page-aligned, large enough, and lives as long as `self`. All fields
        // are atomics, which the other process may write at any time.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    /// Returns the words that the plugin has published so far in one of `vcpu`'s buffers.
    #[inline]
    pub(crate) fn get_events(&self, vcpu: u8, buffer_index: u8) -> &[u64] {
        let len = self
            .control()
            .get_published_len(vcpu, buffer_index)
            .load(Acquire) as usize;
        let offset = stream::get_buffer_offset(vcpu, buffer_index);
        assert!(offset < self.mapping.len(), "vCPU {vcpu} has no buffer");
        // SAFETY: the range is aligned and within the mapping.
        unsafe {
            slice::from_raw_parts(
                self.mapping.as_ptr().add(offset).cast(),
                len.min(stream::BUFFER_WORD_COUNT),
            )
        }
    }

    /// Returns the definition of the translated block `id`.
    #[inline(always)]
    pub(crate) fn get_block(&self, id: u64) -> Block<'_> {
        let offset =
            stream::BLOCKS_OFFSET + id as usize % stream::BLOCK_ID_COUNT * stream::BLOCK_ALIGNMENT;
        // SAFETY: the largest definition at any ID is within the mapping, and any bit pattern is valid.
        unsafe {
            let header = self.mapping.as_ptr().add(offset).cast::<BlockHeader>();
            let operations =
                slice::from_raw_parts(header.add(1).cast(), (*header).operation_count.into());
            Block {
                header: &*header,
                operations,
            }
        }
    }

    /// Returns the host paths of the executables and libraries that the guest has run, by index.
    pub(crate) fn list_objects(&self) -> Vec<PathBuf> {
        let len =
            (self.control().object_list_len.load(Acquire) as usize).min(stream::OBJECT_LIST_SIZE);
        // SAFETY: the range is within the mapping.
        let bytes = unsafe {
            slice::from_raw_parts(self.mapping.as_ptr().add(stream::OBJECT_LIST_OFFSET), len)
        };
        let paths = bytes
            .split(|&byte| byte == 0)
            .filter(|path| !path.is_empty());
        paths.map(|path| OsStr::from_bytes(path).into()).collect()
    }

    /// Wakes the plugin's threads that wait for a command or a reply.
    #[inline]
    pub(crate) fn wake_plugin(&self) {
        // Either the plugin sees the preceding writes, or this thread sees that the plugin sleeps.
        fence(SeqCst);
        let is_asleep = &self.control().is_plugin_asleep.0;
        if is_asleep.load(Relaxed) != 0 && is_asleep.swap(0, Relaxed) != 0 {
            // The call fails only for an unmapped address.
            let _ = futex::wake(is_asleep, futex::Flags::empty(), i32::MAX as u32);
        }
    }
}
