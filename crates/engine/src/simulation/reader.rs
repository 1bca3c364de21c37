//! Reads the events of a core's batches, and executes them on the core model.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::rc::Rc;

use corosensei::Coroutine;
use corosensei::stack::DefaultStack;
use pcmdimm_cpu::core_model::{
    AddressMapping, Core, CoreKind, FarMemoryPort, FenceKind, FlushKind, LineId, MemoryAccess,
    MemoryAccessKind, Serialization,
};
use pcmdimm_cpu::stream::{
    EndReason, EventHeader, FAR_BIT, FarMemoryRole, LineData, Opcode, PluginReport, WriteKind,
};
use pcmdimm_cpu::{Parameters, Statistics};
use pcmdimm_units::{LINE_SIZE, Time};

use super::context::SimulationContext;
use super::coroutine::{
    BatchEnd, BatchStart, CoreCoroutine, CorePort, CoreTask, Resumption, Suspension,
};
use super::observer::EventError;
use crate::memory::MemoryFault;

/// How often a core's time is attributed to its causes.
const ACCOUNTING_PERIOD: Time = Time::from_ns(500);
/// How often a running core's counts are published, apart from guests' commands.
const PUBLICATION_PERIOD: Time = Time::from_ns(20_000);
/// The words of a `LineData` event, which belongs to the access that follows it.
const LINE_DATA_LEN: usize = 9;
/// How many words ahead of the current event the stream is prefetched.
const PREFETCH_DISTANCE: usize = 96;
/// Bounds on a delay and on a stream position, so that a corrupt event cannot cause an overflow.
const DELAY_TICKS_LIMIT: u64 = 1 << 20;
const POSITION_LIMIT: u64 = 1 << 62;
/// The core model's state is on the coroutine's stack. Only the used pages take host memory.
const STACK_SIZE: usize = 8 << 20;

/// Creates the coroutine of the core `index`, which starts at `time`. It returns only at a fault.
pub(super) fn spawn_core(
    context: Rc<SimulationContext>,
    index: u8,
    time: Time,
) -> Result<CoreCoroutine, MemoryFault> {
    let stack = DefaultStack::new(STACK_SIZE).map_err(|error| {
        MemoryFault::Host(format!("cannot allocate a stack for core {index}: {error}"))
    })?;
    Ok(Coroutine::with_stack(
        stack,
        move |yielder, first: Resumption| {
            let port = CorePort {
                context: &context,
                memory_state: &context.memory_state,
                yielder,
                index,
                vcpu: index,
                batch_position: 0,
                event_index: 0,
                time_limit: first.time_limit,
            };
            let Err(fault) = BatchReader::new(port, time).run(first.task);
            fault
        },
    ))
}

/// One core's model, with its progress through the event stream.
struct BatchReader<'a> {
    core: Core<'a, CorePort<'a>>,
    context: &'a SimulationContext,
    /// The event of the current block. If its flag is set, the block's stores are contended, and
    /// hold their lines until they retire.
    block: EventHeader,
    next_publication_time: Time,
    next_accounting_time: Time,
    /// The counters that the core model does not maintain itself.
    reader_counts: Statistics,
    /// This core's contribution to the shared CPU counters so far.
    published_counts: Statistics,
}

/// What the reader does after an event.
enum NextStep {
    /// Continues with the event that starts this many words later.
    Event(usize),
    End(BatchEnd),
}

impl<'a> BatchReader<'a> {
    fn new(port: CorePort<'a>, time: Time) -> Self {
        let context = port.context;
        let setup = &port.memory_state.setup;
        // Prefetching only hides latency. With timing off it would just add reads.
        let cpu = if setup.is_timed() {
            setup.cpu
        } else {
            Parameters {
                prefetch_lines: 0,
                ..setup.cpu
            }
        };
        let kind = setup.core_kind.unwrap_or(CoreKind::Flat);
        let far_size = port.memory_state.view.size();
        let mut core = Core::new(&cpu, kind, &context.caches, port.index, port, far_size);
        core.skip_to(time);
        Self {
            core,
            context,
            block: EventHeader::new(Opcode::Block),
            next_publication_time: Time::ZERO,
            next_accounting_time: Time::ZERO,
            reader_counts: Statistics::default(),
            published_counts: Statistics::default(),
        }
    }

    /// Executes `task` and each later task from the scheduler, until a fault occurs.
    fn run(&mut self, mut task: CoreTask) -> Result<Infallible, MemoryFault> {
        loop {
            let suspension = match task {
                CoreTask::Batch {
                    buffer_index,
                    start,
                } => {
                    match start {
                        BatchStart::Immediate => {}
                        BatchStart::HaltedUntil(time) => self.core.skip_to(time),
                        BatchStart::SpunUntil(time) => self.core.stall_until(time),
                    }
                    match self.simulate_batch(buffer_index)? {
                        ControlFlow::Continue(end) => Suspension::BatchEnded(end),
                        ControlFlow::Break(next_task) => {
                            task = next_task;
                            continue;
                        }
                    }
                }
                CoreTask::Shutdown(time) => {
                    self.shut_down(time);
                    Suspension::ShutDown
                }
                _ => unreachable!("a core between batches has nothing to continue"),
            };
            if self.core.now() >= self.next_publication_time {
                self.publish_counts();
            }
            task = self.core.memory_mut().suspend(suspension);
        }
    }

    /// Simulates the batch in `buffer_index`, suspending whenever the plugin has not published the
    /// next event yet. Returns `Continue` with the batch's end, or `Break` with the shutdown task
    /// if that arrives first. Fails at a malformed event or a full recording.
    fn simulate_batch(
        &mut self,
        buffer_index: u8,
    ) -> Result<ControlFlow<CoreTask, BatchEnd>, MemoryFault> {
        let stream = &self.context.memory_state.stream;
        let core_index = self.core.memory_mut().index;
        self.core.request_maintenance();
        self.core.memory_mut().event_index = 0;
        let mut index = 0;
        loop {
            let words = stream.get_events(core_index, buffer_index);
            if index >= words.len() {
                if !self.context.memory_state.setup.is_timed() {
                    self.publish_counts();
                }
                if let task @ CoreTask::Shutdown(_) =
                    self.core.memory_mut().suspend(Suspension::Starved(index))
                {
                    return Ok(ControlFlow::Break(task));
                }
            }
            while let Some(&word) = words.get(index) {
                let header = EventHeader(word);
                if header.has_opcode(Opcode::Block) {
                    prefetch_word(words.as_ptr().wrapping_add(index + PREFETCH_DISTANCE));
                    self.block = header;
                    self.core.memory_mut().event_index = index;
                    if self.core.enter_block(stream.get_block(header.address())) {
                        self.run_periodic_checks();
                    }
                    index += 1;
                } else if self.try_hit(header) {
                    index += 2;
                } else {
                    match self.simulate_event(words, index) {
                        Ok(NextStep::Event(word_count)) => index += word_count,
                        Ok(NextStep::End(end)) => return Ok(ControlFlow::Continue(end)),
                        Err(EventError::RecordingFull { limit }) => {
                            return Err(MemoryFault::RecordingFull { limit });
                        }
                        Err(EventError::Malformed) => {
                            let position = self.core.memory_mut().batch_position + index as u64;
                            return Err(MemoryFault::MalformedEvent { position });
                        }
                    }
                }
            }
        }
    }

    /// The fast path: simulates `header` and returns true if it is a plain load or store that hits
    /// in the first-level cache.
    #[inline(always)]
    fn try_hit(&mut self, header: EventHeader) -> bool {
        if header.has_opcode(Opcode::Load) {
            self.core
                .try_load(header.slot(), header.address(), header.len())
        } else {
            header.has_opcode(Opcode::Store)
                && !self.block.flag()
                && self
                    .core
                    .try_store(header.slot(), header.address(), header.len())
        }
    }

    /// At a block boundary: attributes cycles if that is due, yields if the time limit has been
    /// reached, and schedules the next call.
    #[inline(never)]
    fn run_periodic_checks(&mut self) {
        let now = self.core.now();
        if now >= self.next_accounting_time {
            self.core.attribute_cycles();
            self.next_accounting_time = now + ACCOUNTING_PERIOD;
        }
        if now >= self.core.memory_mut().time_limit {
            self.publish_time();
            self.core.memory_mut().suspend(Suspension::Preempted);
        }
        let time = self
            .next_accounting_time
            .min(self.core.memory_mut().time_limit);
        self.core.run_maintenance(time);
    }

    /// Validates and simulates the event that starts at `words[index]`. Returns how many words to
    /// advance by, or the end of the batch. A store to a poisoned line is skipped.
    #[inline(never)]
    fn simulate_event(&mut self, words: &[u64], index: usize) -> Result<NextStep, EventError> {
        let header = EventHeader(words[index]);
        let memory_state = &*self.context.memory_state;
        let opcode = header.opcode().ok_or(EventError::Malformed)?;
        let operands = words
            .get(index + 1..index + 1 + opcode.operand_count())
            .ok_or(EventError::Malformed)?;
        let address = header.address();
        self.core.memory_mut().event_index = index.saturating_sub(LINE_DATA_LEN);
        let far_offset = if opcode == Opcode::LineData {
            Some(address)
        } else {
            address.checked_sub(FAR_BIT)
        };
        if far_offset.is_some_and(|offset| offset >= memory_state.view.size()) {
            return Err(EventError::Malformed);
        }
        if opcode == Opcode::LineData
            && header.flag()
            && self.is_line_poisoned(address - address % LINE_SIZE)
        {
            // A store does not change a poisoned line, so the store event is skipped too.
            let store_len = 1 + Opcode::Store.operand_count();
            return Ok(NextStep::Event(1 + operands.len() + store_len));
        }
        if memory_state.setup.has_call_stacks() {
            let vcpu = self.core.memory_mut().vcpu;
            let mut observer = self.context.observer.borrow_mut();
            observer.observe_event(vcpu, header, operands)?;
        }
        if opcode == Opcode::BatchEnd {
            let end = self.end_batch(header, operands, index);
            return end.map(NextStep::End).ok_or(EventError::Malformed);
        }
        self.execute_event(opcode, header, operands)
            .ok_or(EventError::Malformed)?;
        Ok(NextStep::Event(1 + operands.len()))
    }

    /// Executes one event on the core model. Returns `None` if a field of the event is invalid.
    #[inline(always)]
    fn execute_event(
        &mut self,
        opcode: Opcode,
        header: EventHeader,
        operands: &[u64],
    ) -> Option<()> {
        let slot = header.slot();
        let address = header.address();
        match opcode {
            Opcode::Load => self.simulate_access(header, operands[0], MemoryAccessKind::Load),
            Opcode::Store => self.simulate_access(header, operands[0], MemoryAccessKind::Store),
            Opcode::ExclusiveLoad => {
                self.simulate_access(header, operands[0], MemoryAccessKind::ExclusiveLoad)
            }
            Opcode::StringLoad => {
                self.simulate_string_access(header, operands[0], MemoryAccessKind::Load)
            }
            Opcode::StringStore => {
                self.simulate_string_access(header, operands[0], MemoryAccessKind::Store)
            }
            Opcode::NonTemporalStore => {
                let len = header.len().min(LINE_SIZE - address % LINE_SIZE);
                self.core.store_non_temporal(
                    slot,
                    address,
                    len,
                    AddressMapping::decode(address, operands[0]),
                );
            }
            Opcode::Prefetch => self
                .core
                .execute_prefetch(AddressMapping::decode(address, operands[0])),
            Opcode::Flush if header.flag() => self.reader_counts.unmapped_flushes += 1,
            Opcode::Flush => self.core.execute_flush(
                LineId::from_stream_address(address),
                *FlushKind::ALL.get(header.variant())?,
            ),
            Opcode::Serialize => {
                self.core
                    .begin_instruction(slot, *Serialization::ALL.get(header.variant())?);
                match header.fence_kind() {
                    Some(FenceKind::WriteBackAll) => {
                        self.core.write_back_all();
                        self.core.persist_evicted_lines();
                    }
                    Some(_) => self.core.execute_fence(),
                    None => {}
                }
            }
            Opcode::Delay => {
                self.core
                    .add_serial_delay(Time::from_ticks(address % DELAY_TICKS_LIMIT));
                if header.flag() {
                    self.next_publication_time = Time::ZERO;
                }
            }
            Opcode::LineData => self.update_line(header, operands.first_chunk()?),
            Opcode::Dependence => self.wait_for_store(slot.into(), operands[0])?,
            Opcode::BatchStart => {
                self.core.memory_mut().batch_position = operands[0] % POSITION_LIMIT
            }
            Opcode::SwitchVcpu => {
                if u32::from(slot) >= self.context.memory_state.setup.vcpu_count {
                    return None;
                }
                self.core.memory_mut().vcpu = slot.try_into().ok()?;
            }
            _ => {}
        }
        Some(())
    }

    /// Simulates a load or a store, which may extend into the next line of its page. `page_word` is
    /// the operand that describes the page's mapping.
    #[inline]
    fn simulate_access(&mut self, header: EventHeader, page_word: u64, kind: MemoryAccessKind) {
        let start = header.address();
        let end = start + header.len();
        for address in
            pcmdimm_cpu::iter_line_addresses(start, header.len()).map(|line| line.max(start))
        {
            let len = (end - address).min(LINE_SIZE - address % LINE_SIZE);
            let mapping = AddressMapping::decode(address, page_word);
            let is_contended_store = self.block.flag() && kind == MemoryAccessKind::Store;
            if is_contended_store {
                self.core
                    .prepare_contended_store(header.slot(), mapping.line);
            }
            self.core.execute_access(
                MemoryAccess {
                    slot: Some(header.slot()),
                    address,
                    len,
                    kind,
                },
                mapping,
            );
            if is_contended_store {
                self.core.commit_store(header.slot(), mapping.line);
            }
        }
    }

    /// Simulates the part of a string instruction's loads or stores that the event `header` covers,
    /// within one line. `page_word` is the operand that describes the page's mapping.
    fn simulate_string_access(
        &mut self,
        header: EventHeader,
        page_word: u64,
        kind: MemoryAccessKind,
    ) {
        let access = MemoryAccess {
            slot: None,
            address: header.address(),
            len: header.len(),
            kind,
        };
        self.core
            .execute_string_chunk(header.slot(), access, header.flag());
        self.core
            .execute_access(access, AddressMapping::decode(access.address, page_word));
    }

    /// Stores `words` as the contents of the far-memory line of the `LineData` event `header`, for
    /// its next write-back. Data that a device has written for a `read` system call is sent to the
    /// module at once, unless the line is dirty or the disk's DMA has been simulated already.
    #[inline]
    fn update_line(&mut self, header: EventHeader, words: &[u64; 8]) {
        let line = header.address() - header.address() % LINE_SIZE;
        let mut data: LineData = [0; _];
        data.as_chunks_mut()
            .0
            .copy_from_slice(&words.map(u64::to_le_bytes));
        // Another core may have cleaned the line, and a store must make it dirty again.
        self.core.apply_invalidations();
        let kind = header.write_kind();
        let is_from_device = matches!(kind, WriteKind::ReadStart | WriteKind::ReadRest);
        if is_from_device && self.context.dma_lines.borrow_mut().remove(line) {
            return;
        }
        let was_dirty = self
            .context
            .dirty_lines
            .borrow_mut()
            .insert(line, data)
            .is_some();
        // A device updates a line that is dirty in the cache, which is written back later.
        if is_from_device && !was_dirty {
            self.core.write_from_device(line);
        }
    }

    /// Waits for this core's earlier writes, then returns whether `line` is poisoned. Poison is a
    /// fault unless the guest takes machine checks.
    fn is_line_poisoned(&mut self, line: u64) -> bool {
        self.core.execute_fence();
        self.core.drain_outstanding_transfers();
        let task = self.core.memory_mut().suspend(Suspension::Probe(line));
        let is_poisoned = matches!(task, CoreTask::ContinueWithProbe { is_poisoned: true });
        if is_poisoned {
            self.core.memory_mut().consume_poison(line);
        }
        is_poisoned
    }

    /// Suspends this core until the core `index` has simulated the store at stream position
    /// `position`. Returns `None` if there is no such core.
    fn wait_for_store(&mut self, index: usize, position: u64) -> Option<()> {
        if self.context.cores.get(index)?.position.get() <= position {
            self.publish_time();
            if let CoreTask::ContinueAt(time) = self
                .core
                .memory_mut()
                .suspend(Suspension::WaitingForStore { index, position })
            {
                self.core.stall_until(time);
            }
            self.core.request_maintenance();
        }
        self.core.apply_invalidations();
        Some(())
    }

    /// Handles the `BatchEnd` event at word `index`: finishes the running block unless the batch
    /// only used up its budget, and returns the reason, the time and the plugin's report. Returns
    /// `None` if the reason is invalid.
    fn end_batch(
        &mut self,
        header: EventHeader,
        operands: &[u64],
        index: usize,
    ) -> Option<BatchEnd> {
        let reason = *EndReason::ALL.get(header.variant())?;
        self.core.memory_mut().event_index = index;
        match reason {
            EndReason::Budget => {}
            EndReason::SyncPoint | EndReason::Spin => self.core.finish_block(),
            EndReason::Halt => {
                self.core.leave_block();
                self.core.add_serial_delay(Time::ZERO);
                self.next_publication_time = Time::ZERO;
            }
        }
        self.publish_time();
        let time = if reason == EndReason::Budget {
            self.core.now()
        } else {
            self.core.get_retirement_time()
        };
        Some(BatchEnd {
            reason,
            time,
            word_count: index,
            doorbell: header
                .address()
                .checked_sub(1)
                .map(|queue| queue.try_into().unwrap_or(u8::MAX)),
            report: PluginReport {
                time,
                next_timer: Time::from_ticks(operands[0]),
                woken_mask: operands[1],
            },
        })
    }

    /// Idles until `time`, then writes the dirty lines back, or counts them as lost at a power cut
    /// without eADR. If far memory is system memory, it does neither.
    fn shut_down(&mut self, time: Time) {
        let memory_state = &self.context.memory_state;
        self.next_publication_time = Time::ZERO;
        self.core.leave_block();
        self.core.skip_to(time);
        match memory_state.setup.role {
            FarMemoryRole::Storage
                if memory_state.options.power_cut && memory_state.setup.cpu.eadr == 0 =>
            {
                self.reader_counts.lost_lines = self.context.caches.take_dirty_lines().len() as u64;
            }
            FarMemoryRole::Storage => self.core.write_back_all(),
            // No machine writes its caches back to system memory before it is switched off.
            FarMemoryRole::Node { .. } | FarMemoryRole::Main => {}
        }
        self.publish_time();
    }

    /// Makes the core's current time visible to the scheduler.
    fn publish_time(&mut self) {
        let status = &self.context.cores[usize::from(self.core.memory_mut().index)];
        status.time.set(self.core.now());
    }

    /// Adds the core's counts since the previous call to the shared CPU counters.
    fn publish_counts(&mut self) {
        self.core.attribute_cycles();
        self.next_publication_time = self.core.now() + PUBLICATION_PERIOD;
        let mut counts = self
            .core
            .statistics()
            .combined(self.reader_counts, u64::wrapping_add);
        if !self.context.memory_state.setup.is_timed() {
            counts.instructions = 0;
            counts.stalled_ns = 0;
            counts.far_stalled_ns = 0;
        }
        let previous = std::mem::replace(&mut self.published_counts, counts);
        self.core.memory_mut().publish_counts(previous, counts);
    }
}

/// Prefetches `address` into the host's cache.
#[inline(always)]
fn prefetch_word(address: *const u64) {
    // SAFETY: every x86-64 processor has the instruction, and it accepts any address.
    unsafe { std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast()) }
}
