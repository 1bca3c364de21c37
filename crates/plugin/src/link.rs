//! The plugin's end of the shared memory: waiting for the engine, waking it, and noticing its exit.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::time::{Duration, Instant};

use pcmdimm_cpu::stream::{self, ControlBlock, PluginCommand, PluginRequest, PluginSetup};
use pcmdimm_units::Time;

use crate::sync::lock;
use crate::{host, qemu};

pub(crate) struct EngineLink {
    pub control: &'static ControlBlock,
    words: &'static [AtomicU64],
    wake_pipe: File,
    request_lock: Mutex<()>,
}

impl EngineLink {
    /// Connects to the engine through the shared memory `words`, and returns the link with the
    /// engine's settings. `wake_pipe` is the writing end of a pipe that the engine polls; a new
    /// thread ends QEMU when the engine closes it. Fails if `words` has another build's layout.
    pub(crate) fn new(
        words: &'static [AtomicU64],
        wake_pipe: File,
    ) -> io::Result<(Self, PluginSetup)> {
        let (control, setup) = read_control_block(words).ok_or_else(|| {
            io::Error::other("stream= has the layout of another version of pcmdimm")
        })?;
        let monitored_pipe = wake_pipe.try_clone()?;
        host::spawn_thread(move || exit_when_engine_stops(&monitored_pipe))?;
        let link = Self {
            control,
            words,
            wake_pipe,
            request_lock: Mutex::new(()),
        };
        Ok((link, setup))
    }

    /// The address of the shared memory's byte at `offset`.
    pub(crate) fn get_pointer(&self, offset: usize) -> *mut u8 {
        assert!(
            offset < size_of_val(self.words),
            "offset {offset} is outside the shared memory"
        );
        self.words
            .as_ptr()
            .cast::<u8>()
            .cast_mut()
            .wrapping_add(offset)
    }

    /// Adds `path` to the shared list of object files, or returns `None` if the list is full. Calls
    /// must not overlap.
    pub(crate) fn append_object(&self, path: &Path) -> Option<()> {
        let bytes = path.as_os_str().as_bytes();
        let start = self.control.object_list_len.load(Relaxed) as usize;
        let end = Some(start + bytes.len() + 1).filter(|&end| end <= stream::OBJECT_LIST_SIZE)?;
        let target = self.get_pointer(stream::OBJECT_LIST_OFFSET + start);
        // SAFETY: the range is within the list, and the engine reads only up to the published
        // length.
        unsafe { target.copy_from(bytes.as_ptr(), bytes.len()) };
        self.control.object_list_len.store(end as u64, Release);
        Some(())
    }

    /// Returns the next command and its time, unless `timeout` expires first.
    #[inline]
    pub(crate) fn wait_for_command(&self, timeout: Duration) -> Option<(PluginCommand, Time)> {
        let sequence = self.control.executed_count();
        self.wait_until(timeout, || self.control.get_command(sequence))
    }

    /// Counts the current command as executed, and wakes the engine.
    #[inline]
    pub(crate) fn complete_command(&self) {
        self.control
            .set_executed_count(self.control.executed_count() + 1);
        self.wake_engine();
    }

    /// Sends `request` to the engine, and blocks without a timeout until it can return the reply.
    pub(crate) fn send_request(&self, request: PluginRequest) -> u64 {
        let _guard = lock(&self.request_lock);
        self.control.set_request(request);
        self.wake_engine();
        loop {
            if let Some(reply) =
                self.wait_until(Duration::from_secs(1), || self.control.get_reply())
            {
                return reply;
            }
        }
    }

    /// Wakes the engine if it sleeps.
    #[inline]
    pub(crate) fn wake_engine(&self) {
        // Either the engine sees what was written before this, or this thread sees that it sleeps.
        fence(SeqCst);
        let is_asleep = &self.control.is_engine_asleep.0;
        if is_asleep.load(Relaxed) != 0 && is_asleep.swap(0, Relaxed) != 0 {
            // A full pipe wakes the engine anyway, and `exit_when_engine_stops` handles a broken
            // one.
            let _ = (&self.wake_pipe).write(&[1]);
        }
    }

    /// Spins and then sleeps until `poll` has a result, or `timeout` expires.
    #[inline]
    fn wait_until<T>(&self, timeout: Duration, poll: impl Fn() -> Option<T>) -> Option<T> {
        poll().or_else(|| {
            let start = Instant::now();
            let spin_time = Duration::from_nanos(self.control.spin_ns.load(Relaxed));
            loop {
                let elapsed = start.elapsed();
                let is_asleep = &self.control.is_plugin_asleep.0;
                if elapsed >= spin_time {
                    is_asleep.store(1, Relaxed);
                    fence(SeqCst);
                }
                match poll() {
                    Some(result) => return Some(result),
                    None if elapsed < spin_time => std::hint::spin_loop(),
                    None => host::wait_on_futex(is_asleep, timeout.checked_sub(elapsed)?),
                }
            }
        })
    }
}

/// Returns the control block at the start of the shared memory `words`, and the settings in it.
/// Returns `None` unless the memory has this build's layout and is large enough.
fn read_control_block(words: &'static [AtomicU64]) -> Option<(&'static ControlBlock, PluginSetup)> {
    let is_large_enough =
        |vcpu_count| size_of_val(words) >= stream::get_shared_memory_size(vcpu_count);
    // SAFETY: the mapping is page-aligned and large enough, and any bit pattern is valid.
    let control = is_large_enough(1).then(|| unsafe { &*words.as_ptr().cast::<ControlBlock>() })?;
    let setup = control.get_setup()?;
    is_large_enough(setup.vcpu_count).then_some((control, setup))
}

/// Waits until the engine has closed the reading end of `wake_pipe`, and then ends QEMU.
fn exit_when_engine_stops(wake_pipe: &File) {
    // With no requested event, `poll` reports only the error of a pipe without a reader.
    let mut request = libc::pollfd {
        fd: wake_pipe.as_raw_fd(),
        events: 0,
        revents: 0,
    };
    // SAFETY: the pointer is to one live entry.
    while unsafe { libc::poll(&mut request, 1, -1) } <= 0 {}
    qemu::exit_with_error("the memory module has stopped");
}
