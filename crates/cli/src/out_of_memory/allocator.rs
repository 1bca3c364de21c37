//! The global allocator.

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;
use rustix::process::{Resource, getrlimit};

use super::handler::exit_out_of_memory;

/// The `#[global_allocator]` of `pcmdimm`: mimalloc, with an error message instead of an abort if
/// an allocation fails.
///
/// mimalloc requests huge pages. A module's data and tags are accessed at random, so with 4 KiB
/// pages the host's TLB misses and page faults take much of a request's time.
pub struct Allocator;

// SAFETY: every call is forwarded to mimalloc, and `handle_allocation_failure` does not unwind.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds the contract of `GlobalAlloc`, which is also mimalloc's.
        exit_if_null(unsafe { MiMalloc.alloc(layout) }, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        exit_if_null(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `alloc`, and mimalloc allocated `block`.
        exit_if_null(unsafe { MiMalloc.realloc(block, layout, size) }, size)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

/// Returns `block`, the result of an allocation of `size` bytes. If it is null, prints an error and
/// exits the process.
#[inline]
fn exit_if_null(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        handle_allocation_failure(size);
    }
    block
}

/// Exits with a message that names the lowest resource limit on memory, if one is set.
#[cold]
fn handle_allocation_failure(size: usize) -> ! {
    let lowest_limit = [(Resource::As, "ulimit -v"), (Resource::Data, "ulimit -d")]
        .into_iter()
        .filter_map(|(resource, name)| Some((getrlimit(resource).current?, name)))
        .min();
    match lowest_limit {
        Some((limit, name)) => exit_out_of_memory(
            format_args!(
                "allocating {size} bytes exceeds the {} MiB of `{name}`",
                limit >> 20
            ),
            "raise that limit",
        ),
        None => exit_out_of_memory(
            format_args!("cannot allocate {size} bytes"),
            "free some memory",
        ),
    }
}
