//! Tracks the thread and the call stack of each guest instruction.
//!
//! Shadow stacks follow the stream's calls and returns, so neither unwind tables nor frame pointers
//! are needed. A *frame* is a code location with the frame of its caller, identified by a number
//! from 1. Frame 0 is unknown.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use pcmdimm_cpu::core_model::MAX_FRAME_COUNT;
use pcmdimm_cpu::stream::CodeLocation;
use rustc_hash::FxHashMap;

use super::shadow_stack::ShadowStack;
use crate::memory::CallFrame;
use crate::memory::state::{MemoryState, lock};

/// Linux gives each task 16 KiB for its calls in the kernel, and each CPU as much for interrupts.
const KERNEL_STACK_SIZE: u64 = 16 << 10;
/// With more threads and kernel stacks than this, all are discarded.
const MAX_STACK_COUNT: usize = 1 << 16;

/// A user-mode thread in the guest.
#[derive(Default)]
pub(super) struct GuestThread {
    /// IDs start at 1. ID 0 represents any thread before its first return from the kernel.
    pub id: u32,
    /// Whether the thread has executed a flush or a non-temporal store since its last fence.
    pub is_unfenced: Cell<bool>,
    pub has_used_far_memory: Cell<bool>,
    /// The location of the system call that the thread is executing.
    pub system_call: Cell<Option<CodeLocation>>,
    stack: RefCell<ShadowStack>,
}

#[derive(Default)]
struct KernelStack {
    stack: RefCell<ShadowStack>,
    /// The thread that last returned to user mode from this stack.
    owner: RefCell<Option<Rc<GuestThread>>>,
}

/// The stacks that one vCPU is using.
#[derive(Default)]
pub(super) struct ActiveStacks {
    pub thread: Rc<GuestThread>,
    kernel_stack: Rc<KernelStack>,
    /// The address of `kernel_stack` divided by [`KERNEL_STACK_SIZE`].
    kernel_stack_number: u64,
}

/// The shadow stacks of all threads, and the numbering of their frames.
pub(super) struct CallStacks {
    memory_state: Arc<MemoryState>,
    /// The threads by address space and thread-local storage (TLS) address.
    threads: FxHashMap<[u64; 2], Rc<GuestThread>>,
    /// The thread that last ran with each TLS address. A forked child has its parent's.
    threads_by_tls: FxHashMap<u64, Rc<GuestThread>>,
    thread_count: u32,
    kernel_stacks: FxHashMap<u64, Rc<KernelStack>>,
    /// The frame numbers by calling frame and location.
    frame_numbers: FxHashMap<(u32, CodeLocation), u32>,
}

impl CallStacks {
    pub(super) fn new(memory_state: Arc<MemoryState>) -> Self {
        Self {
            memory_state,
            threads: FxHashMap::default(),
            threads_by_tls: FxHashMap::default(),
            thread_count: 0,
            kernel_stacks: FxHashMap::default(),
            frame_numbers: FxHashMap::default(),
        }
    }

    /// Returns the frame of the instruction at `site`, on a vCPU that uses the stacks `active`.
    pub(super) fn get_frame(&mut self, active: &ActiveStacks, site: CodeLocation) -> u32 {
        let caller = if site.is_kernel() {
            let root = self.get_kernel_entry_frame(active).unwrap_or(0);
            self.get_innermost_frame(&active.kernel_stack.stack, root)
        } else {
            self.get_innermost_frame(&active.thread.stack, 0)
        };
        self.intern_frame(caller, site)
    }

    /// Returns the user-mode frame on whose behalf the kernel is running: the system call of the
    /// thread that owns the active kernel stack, or else that thread's innermost call. Returns
    /// `None` if neither is known.
    pub(super) fn get_kernel_entry_frame(&mut self, active: &ActiveStacks) -> Option<u32> {
        let owner = active.kernel_stack.owner.borrow();
        let thread = owner.as_ref()?;
        let caller = self.get_innermost_frame(&thread.stack, 0);
        match thread.system_call.get() {
            Some(site) => Some(self.intern_frame(caller, site)),
            None => (caller != 0).then_some(caller),
        }
    }

    /// Returns the shadow stack for `stack_address`: that of the `active` thread for a user
    /// address, or else that of the kernel stack which contains the address. That kernel stack
    /// becomes the active one.
    pub(super) fn select_stack<'a>(
        &mut self,
        active: &'a mut ActiveStacks,
        stack_address: u64,
    ) -> &'a RefCell<ShadowStack> {
        if !CodeLocation(stack_address).is_kernel() {
            return &active.thread.stack;
        }
        let number = stack_address / KERNEL_STACK_SIZE;
        if std::mem::replace(&mut active.kernel_stack_number, number) != number {
            self.enforce_stack_limit();
            active.kernel_stack = Rc::clone(self.kernel_stacks.entry(number).or_default());
        }
        &active.kernel_stack.stack
    }

    /// Records a return to user mode: makes the thread `key` (an address space and a TLS address)
    /// the `active` one, and empties the kernel's shadow stack. A new thread inherits the stack of
    /// the last with its TLS address, as after `fork`. Returns the location of the system call that
    /// has ended, if any.
    pub(super) fn leave_kernel(
        &mut self,
        active: &mut ActiveStacks,
        key @ [_, tls_address]: [u64; 2],
    ) -> Option<CodeLocation> {
        self.enforce_stack_limit();
        let thread = self.threads.entry(key).or_insert_with(|| {
            self.thread_count = self.thread_count.wrapping_add(1).max(1);
            let parent = self
                .threads_by_tls
                .get(&tls_address)
                .filter(|_| tls_address != 0);
            let stack = parent
                .map(|parent| parent.stack.clone())
                .unwrap_or_default();
            Rc::new(GuestThread {
                id: self.thread_count,
                stack,
                ..GuestThread::default()
            })
        });
        self.threads_by_tls.insert(tls_address, Rc::clone(thread));
        active.kernel_stack.owner.replace(Some(Rc::clone(thread)));
        active.kernel_stack.stack.take();
        active.thread = Rc::clone(thread);
        thread.system_call.take()
    }

    /// Returns the frame of the innermost call on `stack`, whose outermost caller is `root`.
    fn get_innermost_frame(&mut self, stack: &RefCell<ShadowStack>, root: u32) -> u32 {
        stack
            .borrow_mut()
            .get_innermost_frame(root, |caller, site| self.intern_frame(caller, site))
    }

    /// Returns the number of the frame at `location` under `caller`, and creates the frame if it is
    /// new. Returns `caller` if the frame limit has been reached.
    fn intern_frame(&mut self, caller: u32, location: CodeLocation) -> u32 {
        if let Some(&number) = self.frame_numbers.get(&(caller, location)) {
            return number;
        }
        let frames = &mut lock(&self.memory_state.recorder).frames;
        if frames.len() >= MAX_FRAME_COUNT {
            return caller;
        }
        frames.push(CallFrame { location, caller });
        self.frame_numbers
            .insert((caller, location), frames.len() as u32);
        frames.len() as u32
    }

    /// Discards all stacks if there are more than `MAX_STACK_COUNT`.
    fn enforce_stack_limit(&mut self) {
        if self.threads.len() + self.kernel_stacks.len() > MAX_STACK_COUNT {
            self.threads = FxHashMap::default();
            self.threads_by_tls = FxHashMap::default();
            self.kernel_stacks = FxHashMap::default();
        }
    }
}
