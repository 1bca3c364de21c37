//! x86's rules for when a store is guaranteed to be durable.
//!
//! Stores to one line arrive in order, except within a group, and become durable in order. A flush
//! covers the stores before it, and takes effect at its thread's next fence; `clflush` takes effect
//! immediately. A non-temporal store is a store and a flush in one.
//!
//! With eADR a cached store is durable immediately, with the earlier stores to its line. A
//! non-temporal store waits in a write-combining buffer, which eADR does not save, so it still
//! needs its fence.
//!
//! The kernel's fences do not complete a program's flushes: an interrupt or a page fault between
//! two stores would otherwise hide a missing fence. If threads are unknown, each CPU counts as one.
//! The kernel may migrate it, so after a kernel fence, a program's fence on any CPU completes it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::mem;

use pcmdimm_units::{LINE_LEN, LINE_SIZE};
use rustc_hash::FxHashMap;

use super::{CrashPoint, NONE, Store};
use crate::recording::{Action, Origins, Step, WriteKind, to_range};
use crate::{CrashImage, Recording};

/// Logarithms are summed in fixed point, so that subtracting one again leaves no rounding error.
const LOG_SCALE: f64 = (1 << 24) as f64;

/// The result of applying the rules to a recording.
pub(super) struct Analysis {
    pub stores: Vec<Store>,
    pub stores_by_line: Vec<Vec<u32>>,
    pub crash_points: Vec<CrashPoint>,
}

/// A cache line that the workload has stored to.
#[derive(Default)]
struct LineState {
    digest: u64,
    stores: Vec<u32>,
    /// The lengths of the prefixes of `stores` that are flushed, and durable.
    flushed_count: usize,
    durable_count: usize,
    /// The recorded group of the latest store, and a bit for each byte that the group has written.
    group_tag: u32,
    group_mask: u64,
}

impl LineState {
    fn has_pending_stores(&self) -> bool {
        self.durable_count < self.stores.len()
    }

    /// Returns `log2(pending stores + 1) * LOG_SCALE`: the logarithm of the number of states in
    /// which a crash can leave this line if its stores arrive in order.
    fn get_log2_states(&self) -> u64 {
        (((self.stores.len() - self.durable_count + 1) as f64).log2() * LOG_SCALE) as u64
    }
}

/// A flush that covers the first `store_count` stores of `line`.
#[derive(Clone, Copy)]
struct Flush {
    line: u32,
    store_count: usize,
}

/// One CPU's flushes that await a fence and have no known thread.
#[derive(Default)]
struct CpuFlushes {
    user: Vec<Flush>,
    kernel: Vec<Flush>,
}

struct Analyzer<'a> {
    recording: &'a Recording,
    origins: &'a Origins,
    base: CrashImage<'a>,
    stores: Vec<Store>,
    lines: Vec<LineState>,
    /// The contents of each line with every store so far.
    line_bytes: Vec<[u8; LINE_LEN]>,
    line_by_address: FxHashMap<u64, u32>,
    crash_points: Vec<CrashPoint>,
    cpu_flushes: [CpuFlushes; 256],
    thread_flushes: FxHashMap<u32, Vec<Flush>>,
    /// Programs' flushes that only the kernel has fenced.
    migratable_flushes: Vec<Flush>,
    step_index: u32,
    /// The bytes printed so far, and those up to the last newline.
    output_len: usize,
    complete_output_len: usize,
    /// These three accumulate the fields of the next [`CrashPoint`].
    digest: u64,
    log2_states: u64,
    signature: u64,
    /// For each site, the index of the last crash point whose signature includes it.
    last_signed_point: Vec<usize>,
}

/// Replays the steps of `recording` to find when each store is flushed and becomes durable, and to
/// list the crash points. The last crash point is the end of the workload.
pub(super) fn analyze_recording(recording: &Recording, origins: &Origins) -> Analysis {
    let mut analyzer = Analyzer {
        recording,
        origins,
        base: CrashImage::new(&recording.base, &[]),
        stores: Vec::new(),
        lines: Vec::new(),
        line_bytes: Vec::new(),
        line_by_address: FxHashMap::default(),
        crash_points: Vec::new(),
        cpu_flushes: std::array::from_fn(|_| CpuFlushes::default()),
        thread_flushes: FxHashMap::default(),
        migratable_flushes: Vec::new(),
        step_index: 0,
        output_len: 0,
        complete_output_len: 0,
        digest: 0,
        log2_states: 0,
        signature: 0,
        last_signed_point: vec![usize::MAX; recording.sites.len()],
    };
    for step in &recording.steps {
        analyzer.apply_step(step);
        analyzer.step_index += 1;
    }
    analyzer.complete_output_len = recording.output.len();
    analyzer.add_crash_point(None);
    Analysis {
        stores: analyzer.stores,
        stores_by_line: analyzer.lines.into_iter().map(|line| line.stores).collect(),
        crash_points: analyzer.crash_points,
    }
}

/// Returns a weighted sum of `bytes`, so that a store changes the digest by the same amount
/// whichever other stores have arrived. Each weight is an odd hash of the byte's address.
fn digest_bytes(address: u64, bytes: &[u8]) -> u64 {
    let terms = bytes.iter().zip(0..).map(|(&byte, offset)| {
        let mixed = ((address + offset) ^ 0x5555).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ mixed >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let weight = (mixed ^ mixed >> 29).wrapping_mul(0x94d0_49bb_1331_11eb) | 1;
        weight.wrapping_mul(byte.into())
    });
    terms.fold(0, u64::wrapping_add)
}

impl Analyzer<'_> {
    /// Updates the stores, unfenced flushes, crash points and output length for one recorded
    /// `step`.
    fn apply_step(&mut self, step: &Step) {
        match step.action {
            Action::Write {
                kind,
                address,
                data_offset,
                len,
            } => {
                if kind == WriteKind::Block {
                    return self.apply_block_write(step, address, data_offset, len.into());
                }
                let line = self.apply_store(step, kind, address, data_offset, len.into());
                if kind == WriteKind::NonTemporal {
                    let flush = self.flush_line(line);
                    self.get_unfenced_flushes(step).push(flush);
                } else if self.recording.eadr {
                    let flush = self.flush_line(line);
                    self.make_durable(flush);
                }
            }
            Action::Flush { line, ordered } => {
                let Some(&line) = self.line_by_address.get(&line) else {
                    return;
                };
                let flush = self.flush_line(line);
                if ordered {
                    self.complete_flushes(step, &[flush]);
                } else {
                    self.get_unfenced_flushes(step).push(flush);
                }
            }
            Action::Fence => self.apply_fence(step),
            Action::WriteBackAll => {
                let lines = 0..self.lines.len() as u32;
                let flushes: Vec<_> = lines.map(|line| self.flush_line(line)).collect();
                self.complete_flushes(step, &flushes);
            }
            Action::Printed(len) => {
                // A partial line would mislead a checker: "done 1" may be the start of "done 12".
                let start = self.output_len;
                self.output_len = start.max(len as usize);
                let text = &self.recording.output[start..self.output_len];
                if let Some(newline) = text.iter().rposition(|&byte| byte == b'\n') {
                    self.complete_output_len = start + newline + 1;
                }
            }
        }
    }

    fn is_kernel_step(&self, step: &Step) -> bool {
        self.recording.get_site(step.site).is_kernel()
    }

    /// Completes the flushes that the fence `step` orders: the kernel's on its CPU and, if it is a
    /// program's fence, those of its thread and `migratable_flushes`. The CPU's user flushes
    /// without a known thread first move to `migratable_flushes`.
    fn apply_fence(&mut self, step: &Step) {
        let flushes = mem::take(&mut self.cpu_flushes[usize::from(step.cpu)]);
        self.migratable_flushes.extend(flushes.user);
        let mut completed = flushes.kernel;
        if !self.is_kernel_step(step) {
            completed.append(&mut self.migratable_flushes);
            completed.extend(
                self.thread_flushes
                    .remove(&step.context.thread)
                    .unwrap_or_default(),
            );
        }
        self.complete_flushes(step, &completed);
    }

    /// Returns the list in which a flush by `step` waits for a fence.
    fn get_unfenced_flushes(&mut self, step: &Step) -> &mut Vec<Flush> {
        let cpu = usize::from(step.cpu);
        if self.is_kernel_step(step) {
            &mut self.cpu_flushes[cpu].kernel
        } else if step.context.thread == 0 {
            &mut self.cpu_flushes[cpu].user
        } else {
            self.thread_flushes.entry(step.context.thread).or_default()
        }
    }

    /// Returns the index of the line that contains `address`, adding the line if it is new.
    fn intern_line(&mut self, address: u64) -> u32 {
        let address = address - address % LINE_SIZE;
        *self.line_by_address.entry(address).or_insert_with(|| {
            self.line_bytes
                .push_mut([0; LINE_LEN])
                .copy_from_slice(self.base.get_line(address));
            self.lines.push(LineState::default());
            self.lines.len() as u32 - 1
        })
    }

    /// Applies a store within one line, and returns the line's index. A store that changes nothing
    /// creates no new state, and is omitted from the history. With eADR, a crash point is added
    /// before a cached store that changes the line or follows a pending store to it.
    fn apply_store(
        &mut self,
        step: &Step,
        kind: WriteKind,
        address: u64,
        data_offset: u32,
        len: usize,
    ) -> u32 {
        let line_index = self.intern_line(address);
        let offset = address % LINE_SIZE;
        let new_bytes = &self.recording.data[to_range(data_offset, len)];
        let is_change = self.line_bytes[line_index as usize][to_range(offset, len)] != *new_bytes;
        let has_pending_stores = self.lines[line_index as usize].has_pending_stores();
        if self.recording.eadr && kind == WriteKind::Cached && (is_change || has_pending_stores) {
            self.add_crash_point(Some(step));
        }
        if !is_change {
            return line_index;
        }
        let bytes = &mut self.line_bytes[line_index as usize][to_range(offset, len)];
        let digest_change =
            digest_bytes(address, new_bytes).wrapping_sub(digest_bytes(address, bytes));
        bytes.copy_from_slice(new_bytes);

        let index = self.stores.len() as u32;
        let line = &mut self.lines[line_index as usize];
        let previous = line.stores.last().copied().unwrap_or(NONE);
        // Stores to the same bytes keep their order, so an overlap starts a new group.
        let tag = step.context.group;
        let mask = u64::MAX >> (LINE_LEN - len) << offset;
        let joins_group =
            tag != 0 && tag == line.group_tag && mask & line.group_mask == 0 && has_pending_stores;
        line.group_tag = tag;
        line.group_mask = if joins_group {
            line.group_mask | mask
        } else {
            mask
        };
        self.stores.push(Store {
            address,
            data_offset,
            len: len as u8,
            kind,
            step: self.step_index,
            flush_step: NONE,
            durable_step: NONE,
            line: line_index,
            previous,
            group: if joins_group {
                self.stores[previous as usize].group
            } else {
                index
            },
            digest_before: line.digest,
            digest_after: line.digest.wrapping_add(digest_change),
        });
        line.digest = line.digest.wrapping_add(digest_change);
        self.digest = self.digest.wrapping_add(digest_change);
        self.log2_states -= line.get_log2_states();
        line.stores.push(index);
        self.log2_states += line.get_log2_states();
        self.add_to_signature(step);
        line_index
    }

    /// Adds the site of `step` to the next crash point's signature, unless it is there already.
    fn add_to_signature(&mut self, step: &Step) {
        let site = self.origins.get_attributed_site(self.recording, step);
        let point = self.crash_points.len();
        if mem::replace(&mut self.last_signed_point[site as usize], point) != point {
            let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(site);
            self.signature = self.signature.wrapping_add(hash);
        }
    }

    /// Applies a write that is atomic and immediately durable, with a crash point before it.
    fn apply_block_write(&mut self, step: &Step, start: u64, data_offset: u32, len: usize) {
        let end = start + len as u64;
        let mut has_crash_point = false;
        let mut address = start;
        while address < end {
            let offset = address % LINE_SIZE;
            let len = (end - address).min(LINE_SIZE - offset) as usize;
            let data_offset = data_offset + (address - start) as u32;
            let line = self
                .line_by_address
                .get(&(address - offset))
                .map(|&line| line as usize);
            let old_bytes = line.map_or_else(
                || self.base.get_line(address),
                |line| &self.line_bytes[line],
            );
            // Most blocks write zeros over zeros, and need no line state.
            if line.is_some_and(|line| self.lines[line].has_pending_stores())
                || old_bytes[to_range(offset, len)]
                    != self.recording.data[to_range(data_offset, len)]
            {
                if !mem::replace(&mut has_crash_point, true) {
                    self.add_crash_point(Some(step));
                }
                let line = self.apply_store(step, WriteKind::Block, address, data_offset, len);
                let flush = self.flush_line(line);
                self.make_durable(flush);
            }
            address += len as u64;
        }
    }

    /// Marks every store to the line as flushed, and returns the flush.
    fn flush_line(&mut self, line_index: u32) -> Flush {
        let line = &mut self.lines[line_index as usize];
        for &store in &line.stores[line.flushed_count..] {
            self.stores[store as usize].flush_step = self.step_index;
        }
        line.flushed_count = line.stores.len();
        Flush {
            line: line_index,
            store_count: line.flushed_count,
        }
    }

    /// Makes `flushes` durable, with a crash point before `step` if they cover a pending store.
    fn complete_flushes(&mut self, step: &Step, flushes: &[Flush]) {
        let covers_pending =
            |flush: &Flush| flush.store_count > self.lines[flush.line as usize].durable_count;
        if flushes.iter().any(covers_pending) {
            self.add_crash_point(Some(step));
            for &flush in flushes {
                self.make_durable(flush);
            }
        }
    }

    /// Marks the stores that `flush` covers as durable at the current step.
    fn make_durable(&mut self, flush: Flush) {
        let line = &mut self.lines[flush.line as usize];
        for &store in line
            .stores
            .get(line.durable_count..flush.store_count)
            .unwrap_or_default()
        {
            self.stores[store as usize].durable_step = self.step_index;
        }
        self.log2_states -= line.get_log2_states();
        line.durable_count = line.durable_count.max(flush.store_count);
        self.log2_states += line.get_log2_states();
    }

    /// Adds a crash point before `step`, or at the end of the workload if `step` is `None`.
    fn add_crash_point(&mut self, step: Option<&Step>) {
        let is_block_write = |step: &Step| {
            matches!(
                step.action,
                Action::Write {
                    kind: WriteKind::Block,
                    ..
                }
            )
        };
        let is_kernel = step.is_some_and(|step| is_block_write(step) || self.is_kernel_step(step));
        self.crash_points.push(CrashPoint {
            step: self.step_index,
            output_len: self.complete_output_len as u32,
            digest: self.digest,
            signature: mem::take(&mut self.signature),
            log2_states: self.log2_states as f64 / LOG_SCALE,
            is_kernel,
        });
    }
}
