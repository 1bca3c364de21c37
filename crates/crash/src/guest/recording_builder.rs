//! Converts the memory interface's event log to a recording.

use std::ops::Range;

use pcmdimm_engine::memory::{FenceKind, GuestEvent, GuestOperation, StoreInstruction};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use rustc_hash::FxHashMap;

use crate::recording::{Action, MAX_STEPS, Site, WriteKind, to_range};
use crate::{Error, Issuer, Recording};

/// The size in bytes of the largest aligned store that x86 guarantees to be atomic.
const WORD_SIZE: u64 = 8;

/// Builds a recording in which each step's `caller` is still its own frame in the call tree.
#[derive(Default)]
pub(super) struct RecordingBuilder {
    pub recording: Recording,
    /// The number of bytes that the workload has printed.
    pub output_len: u32,
    last_group: u32,
    /// The group of each thread's latest string instruction.
    string_groups: FxHashMap<Thread, u32>,
    /// The group of each thread's non-temporal stores since its last fence.
    non_temporal_groups: FxHashMap<Thread, u32>,
    /// The kernel code whose stores are merged into atomic block writes.
    block_copy: Vec<Range<u64>>,
    /// For each CPU that is writing a block, the index of that step.
    open_blocks: FxHashMap<u8, usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Thread {
    User(u32),
    KernelOnCpu(u8),
}

/// Returns the thread of `issuer`. All kernel code on one CPU counts as one thread.
fn get_thread(issuer: Issuer) -> Thread {
    if Site::new(issuer.instruction).is_kernel() {
        Thread::KernelOnCpu(issuer.cpu_index)
    } else {
        Thread::User(issuer.context.thread)
    }
}

/// Splits `range` at multiples of [`WORD_SIZE`].
fn split_into_words(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let words = (range.start - range.start % WORD_SIZE..range.end).step_by(WORD_SIZE as usize);
    words.map(move |word| word.max(range.start)..range.end.min(word + WORD_SIZE))
}

impl RecordingBuilder {
    /// Creates a builder for `size` bytes of memory. Stores by instructions in the address ranges
    /// `block_copy` are merged into atomic block writes.
    pub(super) fn new(size: u64, block_copy: Vec<Range<u64>>) -> Self {
        Self {
            recording: Recording::new(size),
            block_copy,
            ..Self::default()
        }
    }

    pub(super) fn add_events(&mut self, events: Vec<GuestEvent>) -> Result<(), Error> {
        for event in events {
            let mut issuer = Issuer::new(event.vcpu)
                .at_instruction(event.instruction_address)
                .in_thread(event.thread);
            issuer.context.caller = event.frame;
            self.add_operation(issuer, event.operation, event.store_instruction)?;
        }
        Ok(())
    }

    /// Appends the steps of `operation` to the recording. A store is split into words, unless
    /// `instruction` is locked or the store is part of a kernel block copy.
    fn add_operation(
        &mut self,
        mut issuer: Issuer,
        operation: GuestOperation,
        instruction: StoreInstruction,
    ) -> Result<(), Error> {
        let is_in_block_copy = || {
            self.block_copy
                .iter()
                .any(|code| code.contains(&issuer.instruction))
        };
        match &operation {
            GuestOperation::Store { address, bytes, .. } if is_in_block_copy() => {
                return self.add_to_block(issuer, *address, bytes);
            }
            // An interrupt's locked instructions do not end the copy that it interrupts.
            GuestOperation::Fence(FenceKind::Implied) | GuestOperation::Annotation(_) => {}
            _ => drop(self.open_blocks.remove(&issuer.cpu_index)),
        }
        match operation {
            GuestOperation::Store {
                address,
                bytes,
                non_temporal,
            } if instruction != StoreInstruction::Locked => {
                let kind = if non_temporal {
                    WriteKind::NonTemporal
                } else {
                    WriteKind::Cached
                };
                let range = address..address + bytes.len() as u64;
                issuer.context.group = self.assign_group(issuer, kind, instruction, &range);
                split_into_words(range).try_for_each(|word| {
                    let bytes =
                        &bytes[(word.start - address) as usize..(word.end - address) as usize];
                    self.recording.record_write(issuer, kind, word.start, bytes)
                })
            }
            GuestOperation::Store { address, bytes, .. }
            | GuestOperation::ExternalWrite {
                line: address,
                bytes,
            } => self.recording.record_store(issuer, address, &bytes),
            GuestOperation::Flush { line, ordered } => self
                .recording
                .record_step(issuer, Action::Flush { line, ordered }),
            GuestOperation::Fence(FenceKind::WriteBackAll) => {
                self.recording.record_step(issuer, Action::WriteBackAll)
            }
            GuestOperation::Fence(_) => {
                self.non_temporal_groups.remove(&get_thread(issuer));
                self.recording.record_fence(issuer)
            }
            GuestOperation::Annotation(output_len) if output_len as u32 > self.output_len => {
                self.output_len = output_len as u32;
                self.recording
                    .record_step(issuer, Action::Printed(self.output_len))
            }
            _ => Ok(()),
        }
    }

    /// Returns the ID of the group of mutually unordered stores that a store to `range` joins or
    /// starts, or 0 for none. x86 guarantees no order among the words of a store, the stores of a
    /// string instruction, or non-temporal stores between fences.
    fn assign_group(
        &mut self,
        issuer: Issuer,
        kind: WriteKind,
        instruction: StoreInstruction,
        range: &Range<u64>,
    ) -> u32 {
        let thread = get_thread(issuer);
        let new_group = self.last_group + 1;
        let group = match instruction {
            _ if kind == WriteKind::NonTemporal => {
                *self.non_temporal_groups.entry(thread).or_insert(new_group)
            }
            StoreInstruction::StringStart => {
                self.string_groups.insert(thread, new_group);
                new_group
            }
            StoreInstruction::StringRest => *self.string_groups.entry(thread).or_insert(new_group),
            _ if split_into_words(range.clone()).count() > 1 => new_group,
            _ => 0,
        };
        self.last_group = self.last_group.max(group);
        group
    }

    /// Appends a store to the CPU's open block if it is contiguous and in the same page. Otherwise
    /// it starts a new block, and reserves data up to the end of the page.
    fn add_to_block(&mut self, issuer: Issuer, address: u64, bytes: &[u8]) -> Result<(), Error> {
        let recording = &mut self.recording;
        if let Some(&step) = self.open_blocks.get(&issuer.cpu_index)
            && let Action::Write {
                address: start,
                data_offset,
                len,
                ..
            } = &mut recording.steps[step].action
            && *start + u64::from(*len) == address
            && !address.is_multiple_of(PAGE_SIZE)
        {
            recording.data[to_range(*data_offset + u32::from(*len), bytes.len())]
                .copy_from_slice(bytes);
            *len += bytes.len() as u16;
            return Ok(());
        }
        let data_end = recording.data.len() + PAGE_LEN - address as usize % PAGE_LEN;
        recording.record_write(issuer, WriteKind::Block, address, bytes)?;
        recording.data.resize(data_end, 0);
        self.open_blocks
            .insert(issuer.cpu_index, recording.steps.len() - 1);
        Ok(())
    }
}

/// Replaces each block whose copy was called from `callers` with non-temporal stores of its words,
/// which may arrive in any order. The recording must have its stacks.
pub(super) fn split_blocks_copied_by(
    recording: &mut Recording,
    callers: &[Range<u64>],
) -> Result<(), Error> {
    // By frame number, of which 0 is the empty stack.
    let mut is_in_callers = vec![false];
    for frame in &recording.frames {
        let address = recording.get_site(frame.site).address;
        is_in_callers.push(callers.iter().any(|code| code.contains(&address)));
    }
    let groups = recording.steps.iter().map(|step| step.context.group);
    let mut last_group = groups.max().unwrap_or(0);
    for mut step in std::mem::take(&mut recording.steps) {
        if let Action::Write {
            kind: WriteKind::Block,
            address,
            data_offset,
            len,
        } = step.action
            && is_in_callers[step.context.caller as usize]
        {
            last_group += 1;
            step.context.group = last_group;
            for word in split_into_words(address..address + u64::from(len)) {
                step.action = Action::Write {
                    kind: WriteKind::NonTemporal,
                    address: word.start,
                    data_offset: data_offset + (word.start - address) as u32,
                    len: (word.end - word.start) as u16,
                };
                recording.steps.push(step);
            }
        } else {
            recording.steps.push(step);
        }
        if recording.steps.len() > MAX_STEPS {
            return Err(Error::RecordingTooLong);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::tests::KERNEL;
    use crate::{CrashPlan, StoreHistory};

    /// Lists how many bytes can have arrived of two blocks whose copy is interrupted.
    fn list_arrived_sizes(block_copy: Option<Range<u64>>) -> Vec<usize> {
        let mut builder = RecordingBuilder::new(1 << 20, Vec::from_iter(block_copy));
        let cpu = Issuer::new(0).at_instruction(KERNEL);
        for address in (0..2 * PAGE_SIZE).step_by(8) {
            let store = GuestOperation::Store {
                address,
                bytes: [1; 8].into(),
                non_temporal: true,
            };
            builder
                .add_operation(cpu, store, StoreInstruction::Plain)
                .unwrap();
            if address % 1000 == 0 {
                builder
                    .add_operation(
                        cpu.at_instruction(KERNEL + 99),
                        GuestOperation::Fence(FenceKind::Implied),
                        StoreInstruction::Plain,
                    )
                    .unwrap();
            }
        }
        let history = StoreHistory::new(&builder.recording);
        let plan = CrashPlan::new(&history, 20, 0);
        let arrived = |index| {
            let image = history.build_image(&plan.get_state(index));
            image
                .iter_pages()
                .flat_map(|(_, page)| page)
                .filter(|&&byte| byte == 1)
                .count()
        };
        let sizes: std::collections::BTreeSet<_> = (0..plan.len()).map(arrived).collect();
        sizes.into_iter().collect()
    }

    /// Counts the crash images of consecutive `stores`: length, whether non-temporal, and
    /// instruction.
    fn count_images(stores: &[(usize, bool, StoreInstruction)]) -> usize {
        let mut builder = RecordingBuilder::new(4096, Vec::new());
        let mut address = 0;
        for &(len, non_temporal, manner) in stores {
            let store = GuestOperation::Store {
                address,
                bytes: vec![1; len].into(),
                non_temporal,
            };
            builder
                .add_operation(Issuer::new(0), store, manner)
                .unwrap();
            address += len as u64;
        }
        CrashPlan::new(&StoreHistory::new(&builder.recording), 99, 0).len()
    }

    #[test]
    fn wide_non_temporal_and_string_stores_arrive_in_any_order() {
        let [plain, locked, start, rest] = [
            StoreInstruction::Plain,
            StoreInstruction::Locked,
            StoreInstruction::StringStart,
            StoreInstruction::StringRest,
        ];
        assert_eq!(
            [plain, locked].map(|manner| count_images(&[(16, false, manner)])),
            [4, 2]
        );
        assert_eq!(
            [false, true].map(|non_temporal| count_images(&[(8, non_temporal, plain); 3])),
            [4, 8]
        );
        assert_eq!(
            [rest, start].map(|next| count_images(&[(1, false, start), (1, false, next)])),
            [4, 3]
        );
    }

    #[test]
    fn the_kernels_blocks_arrive_whole_unless_they_may_tear() {
        assert_eq!(
            list_arrived_sizes(Some(KERNEL..KERNEL + 1)),
            [0, PAGE_LEN, 2 * PAGE_LEN]
        );
        assert!(
            list_arrived_sizes(None)
                .iter()
                .any(|bytes| bytes % 512 != 0)
        );
    }
}
