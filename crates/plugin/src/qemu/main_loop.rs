//! Waits for QEMU's main loop, which runs timers and raises the interrupts of devices.

use std::ffi::c_void;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use super::clock_hooks::ClockFunctions;
use crate::sync::lock;

/// Counts the main loop's iterations, through a pipe that stays readable while a thread waits for
/// them.
pub(crate) struct MainLoop {
    reader: PipeReader,
    writer: PipeWriter,
    iterations: Mutex<Iterations>,
    target_reached: Condvar,
}

#[derive(Default)]
struct Iterations {
    started_count: u64,
    /// The pipe holds one byte while `started_count` is below this.
    target_count: u64,
}

impl MainLoop {
    /// Creates the pipe, and makes QEMU's main loop poll it.
    pub(crate) fn attach(functions: &ClockFunctions) -> io::Result<&'static Self> {
        unsafe extern "C" fn on_readable(main_loop: *mut c_void) {
            // SAFETY: `main_loop` is the value that is leaked below.
            unsafe { &*main_loop.cast::<MainLoop>() }.begin_iteration();
        }
        let (reader, writer) = io::pipe()?;
        let main_loop: &Self = Box::leak(Box::new(Self {
            reader,
            writer,
            iterations: Mutex::default(),
            target_reached: Condvar::new(),
        }));
        let user_data = std::ptr::from_ref(main_loop).cast_mut().cast();
        // SAFETY: the descriptor and `user_data` live as long as the process.
        unsafe {
            (functions.set_fd_handler)(
                main_loop.reader.as_raw_fd(),
                Some(on_readable),
                None,
                user_data,
            )
        };
        Ok(main_loop)
    }

    /// Waits until the loop has started and finished `count` iterations, each of which serves every
    /// ready descriptor and every expired timer. Returns false if `timeout` expires first.
    pub(crate) fn wait_for_iterations(&self, count: u64, timeout: Duration) -> bool {
        let mut iterations = lock(&self.iterations);
        if iterations.target_count <= iterations.started_count {
            // This cannot fail: the pipe is empty, and `self` owns its reader.
            let _ = (&self.writer).write(&[1]);
        }
        // The start of an iteration shows that the previous one has finished.
        let target_count = iterations.started_count + count + 1;
        iterations.target_count = iterations.target_count.max(target_count);
        self.target_reached
            .wait_timeout_while(iterations, timeout, |iterations| {
                iterations.started_count < target_count
            })
            .is_ok_and(|(_, result)| !result.timed_out())
    }

    /// Counts an iteration of QEMU's main loop. At the target count, it empties the pipe and wakes
    /// the threads in `wait_for_iterations`.
    fn begin_iteration(&self) {
        let mut iterations = lock(&self.iterations);
        iterations.started_count += 1;
        if iterations.started_count == iterations.target_count {
            let _ = (&self.reader).read(&mut [0]);
            drop(iterations);
            self.target_reached.notify_all();
        }
    }
}
