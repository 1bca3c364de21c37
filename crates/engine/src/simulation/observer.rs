//! Processes the events that need call stacks, for hotspots and for a crash test's recording.

use std::sync::Arc;

use pcmdimm_cpu::core_model::{Attribution, CpuCost, FenceKind, FlushKind};
use pcmdimm_cpu::stream::{CodeLocation, EventHeader, FAR_BIT, Opcode, WriteKind};
use pcmdimm_units::LINE_SIZE;
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::call_stacks::{ActiveStacks, CallStacks};
use super::line_set::LineSet;
use crate::memory::state::{MemoryState, lock};
use crate::memory::{GuestEvent, GuestOperation, StoreInstruction};

/// The reason that an event cannot be simulated.
#[derive(Clone, Copy)]
pub(super) enum EventError {
    Malformed,
    RecordingFull { limit: usize },
}

#[derive(Default)]
struct VcpuState {
    stacks: ActiveStacks,
    /// The location of the current instruction.
    site: CodeLocation,
    /// The virtual address of the current instruction, in a recording.
    instruction_address: u64,
    last_flushed_line: u64,
    /// Whether the kernel has stored or flushed since the last recorded fence.
    has_kernel_written: bool,
    /// Whether the kernel has executed a flush or a non-temporal store since that fence.
    is_kernel_unfenced: bool,
}

pub(super) struct EventObserver {
    memory_state: Arc<MemoryState>,
    stacks: CallStacks,
    vcpus: Vec<VcpuState>,
    /// The tag of the current phase, from `HotspotCounters::start_phase`.
    pub phase_tag: u8,
    /// For hotspots: the instruction that last stored to each dirty line.
    writers: FxHashMap<u64, Attribution>,
    /// For hotspots: the lines that were stored to since their last flush.
    unflushed_lines: LineSet,
}

impl EventObserver {
    pub(super) fn new(memory_state: Arc<MemoryState>) -> Self {
        Self {
            stacks: CallStacks::new(Arc::clone(&memory_state)),
            vcpus: (0..memory_state.setup.vcpu_count)
                .map(|_| VcpuState::default())
                .collect(),
            memory_state,
            phase_tag: 0,
            writers: FxHashMap::default(),
            unflushed_lines: LineSet::default(),
        }
    }

    /// Returns the attribution of the instruction that `vcpu` is executing.
    pub(super) fn get_attribution(&mut self, vcpu: u8) -> Attribution {
        let state = &self.vcpus[usize::from(vcpu)];
        Attribution::new(
            self.stacks.get_frame(&state.stacks, state.site),
            self.phase_tag,
        )
    }

    /// Takes the attribution of the last store to `line`, which is being written back.
    pub(super) fn take_writer(&mut self, line: u64) -> Attribution {
        self.writers
            .remove(&line)
            .unwrap_or(Attribution::new(0, self.phase_tag))
    }

    /// Updates the call stacks, hotspots and recording for an event that is about to be simulated.
    pub(super) fn observe_event(
        &mut self,
        vcpu: u8,
        header: EventHeader,
        operands: &[u64],
    ) -> Result<(), EventError> {
        let state = &mut self.vcpus[usize::from(vcpu)];
        match header.opcode().ok_or(EventError::Malformed)? {
            Opcode::Site => {
                state.site = CodeLocation(operands[0]);
                state.instruction_address = operands[1];
            }
            Opcode::Call => {
                let stack = self.stacks.select_stack(&mut state.stacks, operands[0]);
                stack
                    .borrow_mut()
                    .push_call(operands[0], CodeLocation(operands[1]));
            }
            Opcode::Return => {
                let stack = self.stacks.select_stack(&mut state.stacks, operands[0]);
                stack.borrow_mut().unwind_to(operands[0]);
            }
            Opcode::TailCall => {
                // Address 0 selects the user-mode stack.
                let stack = self.stacks.select_stack(&mut state.stacks, 0);
                stack
                    .borrow_mut()
                    .record_tail_call(CodeLocation(operands[0]));
            }
            Opcode::SystemCall => {
                let site = CodeLocation(operands[0]);
                state.stacks.thread.system_call.set(Some(site));
            }
            Opcode::LeaveKernel => {
                let thread_key = *operands.first_chunk().ok_or(EventError::Malformed)?;
                // A device's writes into the system call's buffers are attributed to the call.
                if let Some(site) = self.stacks.leave_kernel(&mut state.stacks, thread_key) {
                    state.site = site;
                    state.instruction_address = site.0;
                }
            }
            _ if self.memory_state.setup.is_recording => {
                self.record_event(vcpu, header, operands)?
            }
            _ => self.attribute_costs(vcpu, header),
        }
        Ok(())
    }

    /// For hotspots: records the current instruction of `vcpu` as the last writer of the line that
    /// the event `header` stores to, or counts the event if it is a redundant flush or fence.
    fn attribute_costs(&mut self, vcpu: u8, header: EventHeader) {
        let state = &mut self.vcpus[usize::from(vcpu)];
        let thread = &state.stacks.thread;
        let is_user_mode = !state.site.is_kernel();
        let line = header.address() % FAR_BIT / LINE_SIZE * LINE_SIZE;
        match header.opcode() {
            Some(Opcode::LineData) if header.write_kind() != WriteKind::Flush => {
                let attribution = self.get_attribution(vcpu);
                self.writers.insert(line, attribution);
                match header.write_kind() {
                    WriteKind::NonTemporal => _ = self.unflushed_lines.remove(line),
                    _ => self.unflushed_lines.insert(line),
                }
            }
            Some(opcode @ (Opcode::Flush | Opcode::NonTemporalStore)) => {
                thread.is_unfenced.update(|flag| flag || is_user_mode);
                if opcode == Opcode::Flush && header.address() >= FAR_BIT {
                    thread
                        .has_used_far_memory
                        .update(|flag| flag || is_user_mode);
                    state.last_flushed_line = line;
                    if !self.unflushed_lines.remove(line) {
                        self.charge_redundancy(vcpu, CpuCost::RedundantFlush);
                    }
                }
            }
            // The kernel's fences serve devices and other CPUs too, so none of them is redundant.
            Some(Opcode::Serialize)
                if header.fence_kind() == Some(FenceKind::Explicit)
                    && is_user_mode
                    && !thread.is_unfenced.take()
                    && thread.has_used_far_memory.get() =>
            {
                self.charge_redundancy(vcpu, CpuCost::RedundantFence);
            }
            _ => {}
        }
    }

    /// Attributes one redundant flush or fence to the current instruction of `vcpu`.
    fn charge_redundancy(&mut self, vcpu: u8, cost: CpuCost) {
        let attribution = self.get_attribution(vcpu);
        let line = self.vcpus[usize::from(vcpu)].last_flushed_line;
        lock(&self.memory_state.hotspot_counters).add_cpu_cost(attribution, cost, line, 1.0);
    }

    /// Appends the event to the recording, if it affects persistence.
    fn record_event(
        &mut self,
        vcpu: u8,
        header: EventHeader,
        operands: &[u64],
    ) -> Result<(), EventError> {
        let state = &mut self.vcpus[usize::from(vcpu)];
        let operation = match header.opcode() {
            Some(Opcode::LineData) => return self.record_line_data(vcpu, header, operands),
            Some(Opcode::Flush) if header.address() >= FAR_BIT => {
                let kind = FlushKind::ALL.get(header.variant());
                let needs_fence = kind.ok_or(EventError::Malformed)?.needs_fence();
                state.record_write(needs_fence);
                GuestOperation::Flush {
                    line: header.address() - FAR_BIT,
                    ordered: !needs_fence,
                }
            }
            Some(Opcode::Serialize) => match header.fence_kind() {
                Some(kind) if state.take_fence(kind) => GuestOperation::Fence(kind),
                _ => return Ok(()),
            },
            Some(Opcode::Note) => GuestOperation::Annotation(operands[0]),
            _ => return Ok(()),
        };
        self.append_operation(vcpu, operation, StoreInstruction::Plain, None)
    }

    /// Records the bytes of a store, or the unrecorded bytes that a flush has found in its line.
    fn record_line_data(
        &mut self,
        vcpu: u8,
        header: EventHeader,
        line_words: &[u64],
    ) -> Result<(), EventError> {
        let address = header.address();
        let start = (address % LINE_SIZE) as usize;
        let range = start..start + header.len() as usize;
        let bytes = line_words
            .as_bytes()
            .get(range.clone())
            .ok_or(EventError::Malformed)?;
        let mut recorder = lock(&self.memory_state.recorder);
        let logged = &mut recorder.get_logged_line(address - address % LINE_SIZE)[range];
        let has_changed = logged != bytes;
        logged.copy_from_slice(bytes);
        drop(recorder);

        let state = &mut self.vcpus[usize::from(vcpu)];
        // A kernel store through a user-mode mapping is attributed to the system call.
        let frame = if header.slot() & WriteKind::KERNEL_COPY != 0 {
            self.stacks.get_kernel_entry_frame(&state.stacks)
        } else {
            None
        };
        let kind = header.write_kind();
        let non_temporal = kind == WriteKind::NonTemporal;
        state.record_write(non_temporal);
        let operation = match kind {
            WriteKind::Flush if !has_changed => return Ok(()),
            WriteKind::Flush => GuestOperation::ExternalWrite {
                line: address,
                bytes: bytes.into(),
            },
            _ => GuestOperation::Store {
                address,
                bytes: bytes.into(),
                non_temporal,
            },
        };
        let store_instruction = match kind {
            WriteKind::Locked => StoreInstruction::Locked,
            WriteKind::StringStart | WriteKind::ReadStart => StoreInstruction::StringStart,
            WriteKind::StringRest | WriteKind::ReadRest => StoreInstruction::StringRest,
            _ => StoreInstruction::Plain,
        };
        self.append_operation(vcpu, operation, store_instruction, frame)
    }

    /// Appends `operation` to the recording. `frame` defaults to that of the current instruction.
    /// Fails if the recording has reached its limit.
    fn append_operation(
        &mut self,
        vcpu: u8,
        operation: GuestOperation,
        store_instruction: StoreInstruction,
        frame: Option<u32>,
    ) -> Result<(), EventError> {
        let state = &self.vcpus[usize::from(vcpu)];
        let frame = frame.unwrap_or_else(|| self.stacks.get_frame(&state.stacks, state.site));
        let events = &mut lock(&self.memory_state.recorder).events;
        if let Some(limit) = self.memory_state.options.recording_limit
            && events.len() >= limit
        {
            return Err(EventError::RecordingFull { limit });
        }
        events.push(GuestEvent {
            vcpu,
            instruction_address: state.instruction_address,
            operation,
            thread: state.stacks.thread.id,
            frame,
            store_instruction,
        });
        Ok(())
    }
}

impl VcpuState {
    /// Records that the current instruction has written or flushed far memory. `needs_fence` is
    /// true for a non-temporal store, and for a flush that only a later fence completes.
    fn record_write(&mut self, needs_fence: bool) {
        if self.site.is_kernel() {
            self.has_kernel_written = true;
            self.is_kernel_unfenced |= needs_fence;
        } else {
            self.stacks.thread.has_used_far_memory.set(true);
            self.stacks
                .thread
                .is_unfenced
                .update(|flag| flag || needs_fence);
        }
    }

    /// Returns whether a fence of `kind` at the current instruction belongs in the recording, and
    /// if so clears the flags of the writes that it orders. [`GuestOperation::Fence`] states the
    /// rules.
    fn take_fence(&mut self, kind: FenceKind) -> bool {
        let thread = &self.stacks.thread;
        let in_kernel = self.site.is_kernel();
        let is_recorded = match (kind, in_kernel) {
            (FenceKind::Implied, true) => self.is_kernel_unfenced,
            (FenceKind::Explicit, true) => self.has_kernel_written,
            (FenceKind::Implied, false) => thread.is_unfenced.get(),
            (FenceKind::Explicit, false) => thread.has_used_far_memory.get(),
            (FenceKind::WriteBackAll, _) => true,
        };
        if is_recorded {
            self.has_kernel_written = false;
            self.is_kernel_unfenced = false;
            thread.is_unfenced.update(|flag| flag && in_kernel);
        }
        is_recorded
    }
}
