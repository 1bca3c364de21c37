//! A mock of the QEMU plugin, which sends a test's events to a running engine.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::{Duration, Instant};

use pcmdimm_cpu::core_model::{FenceKind, FlushKind, Serialization};
use pcmdimm_cpu::stream::{
    self, ControlBlock, EndReason, EventHeader, FAR_BIT, Grant, Opcode, PluginCommand,
    PluginReport, PluginRequest, WriteKind,
};
use pcmdimm_device::{Device, DeviceOptions};
use pcmdimm_units::{LINE_SIZE, Time};
use zerocopy::IntoBytes;

use crate::memory::state::MemoryState;
use crate::memory::{MemoryHandle, MemoryInterface, MemoryOptions};
use crate::{Engine, TimingMode};

const TIMEOUT: Duration = Duration::from_secs(60);

/// One vCPU's events. All accesses are to far memory, and share one page-table entry.
#[derive(Clone, Default)]
pub(crate) struct EventBatch {
    pub words: Vec<u64>,
}

impl EventBatch {
    pub(crate) fn push(&mut self, header: EventHeader, operands: &[u64]) -> &mut Self {
        self.words.push(header.0);
        self.words.extend(operands);
        self
    }

    /// Appends an access of `len` bytes at `address` in far memory.
    pub(crate) fn access(&mut self, opcode: Opcode, address: u64, len: u64) -> &mut Self {
        self.push(
            EventHeader::new(opcode)
                .with_len(len)
                .with_address(FAR_BIT + address),
            &[0],
        )
    }

    /// Appends a load that completes before the next event.
    pub(crate) fn load(&mut self, address: u64) -> &mut Self {
        let serialize =
            EventHeader::new(Opcode::Serialize).with_variant(Serialization::Instructions as u8);
        self.access(Opcode::Load, address, 8).push(serialize, &[])
    }

    /// Fills `line` with `byte`.
    pub(crate) fn store(&mut self, line: u64, byte: u8) -> &mut Self {
        self.push_line_data(WriteKind::Plain, line, byte)
            .access(Opcode::Store, line, LINE_SIZE)
    }

    /// Flushes `line`, which the guest sees filled with `byte`.
    pub(crate) fn flush(&mut self, line: u64, byte: u8) -> &mut Self {
        let header = EventHeader::new(Opcode::Flush).with_variant(FlushKind::Clwb as u8);
        self.push_line_data(WriteKind::Flush, line, byte)
            .push(header.with_address(FAR_BIT + line), &[])
    }

    pub(crate) fn fence(&mut self) -> &mut Self {
        let header = EventHeader::new(Opcode::Serialize).with_variant(Serialization::Stores as u8);
        self.push(header.with_address(FenceKind::Explicit as u64 + 1), &[])
    }

    /// Appends a store, a flush and a fence.
    pub(crate) fn persist(&mut self, line: u64, byte: u8) -> &mut Self {
        self.store(line, byte).flush(line, byte).fence()
    }

    pub(crate) fn delay(&mut self, ns: u64) -> &mut Self {
        self.push(
            EventHeader::new(Opcode::Delay).with_address(Time::from_ns(ns).ticks()),
            &[],
        )
    }

    /// Appends the event that gives the contents of `line` as filled with `byte`.
    pub(crate) fn push_line_data(&mut self, kind: WriteKind, line: u64, byte: u8) -> &mut Self {
        let header = EventHeader::new(Opcode::LineData)
            .with_slot(kind as u16)
            .with_len(LINE_SIZE);
        self.push(
            header.with_address(line),
            &[u64::from_le_bytes([byte; 8]); 8],
        )
    }
}

pub(crate) struct MockPlugin {
    pub memory: MemoryHandle,
    pub engine: Engine,
    memory_state: Arc<MemoryState>,
    /// Holds the lock that tells the engine that a plugin is connected.
    stream_file: File,
    /// The total number of words in all batches so far.
    position: u64,
}

impl MockPlugin {
    /// Starts an engine whose cores use the flat model, which needs no block definitions.
    pub(crate) fn new(
        device_options: DeviceOptions,
        timing: TimingMode,
        options: MemoryOptions,
    ) -> Self {
        let device_options = device_options
            .set("cpu.model=flat")
            .set("cpu.prefetch_lines=0");
        let mut device = Device::open(&device_options).unwrap();
        let (interface, memory) = MemoryInterface::new(&mut device, timing, &options).unwrap();
        let memory_state = Arc::clone(&interface.state);
        let stream_file = File::options()
            .write(true)
            .open(memory_state.stream.path())
            .unwrap();
        stream_file.lock().unwrap();
        let engine = Engine::start(device, timing).unwrap();
        engine.handle().attach_memory(interface).unwrap();
        Self {
            memory,
            engine,
            memory_state,
            stream_file,
            position: 0,
        }
    }

    /// Like [`new`](Self::new), and also passes the start marker.
    pub(crate) fn start(
        device_options: DeviceOptions,
        timing: TimingMode,
        options: MemoryOptions,
    ) -> Self {
        let plugin = Self::new(device_options, timing, options);
        plugin.send_request(PluginRequest::Start(1 << 30));
        plugin
    }

    pub(crate) fn control(&self) -> &ControlBlock {
        self.memory_state.stream.control()
    }

    /// Sends `request` and returns the reply, or `None` after a fault.
    pub(crate) fn send_request(&self, request: PluginRequest) -> Option<u64> {
        self.control().set_request(request);
        self.wait_until(|| self.control().get_reply())
    }

    /// Logs one batch for each vCPU, and waits until all are simulated. A timed vCPU halts after
    /// its batch. Returns `None` after a fault.
    pub(crate) fn run_batches(&mut self, batches: &[&EventBatch]) -> Option<()> {
        let is_timed = self.memory_state.setup.is_timed();
        let mut woken_mask = (1 << batches.len()) - 1;
        let mut remaining_count = batches.len();
        while is_timed || remaining_count > 0 {
            let sequence = self.control().executed_count();
            match self.wait_until(|| self.control().get_command(sequence))? {
                (PluginCommand::Run(grant), _) => {
                    self.write_batch(grant, batches[usize::from(grant.vcpu)]);
                    remaining_count -= 1;
                }
                _ if remaining_count == 0 => return Some(()),
                (_, time) => self.control().set_report(PluginReport {
                    time,
                    next_timer: Time::MAX,
                    woken_mask: std::mem::take(&mut woken_mask),
                }),
            }
            self.control().set_executed_count(sequence + 1);
        }
        self.send_request(PluginRequest::Drain).map(drop)
    }

    /// Runs timed `batches`, and returns the nanoseconds until the last vCPU halts.
    pub(crate) fn measure_ns(&mut self, batches: &[&EventBatch]) -> f64 {
        let read_clock = |plugin: &Self| {
            let sequence = plugin.control().executed_count();
            let command = plugin.wait_until(|| plugin.control().get_command(sequence));
            let (_, time) = command.unwrap();
            time
        };
        let start_time = read_clock(self);
        self.run_batches(batches).unwrap();
        (read_clock(self) - start_time).as_ns_f64()
    }

    /// Returns the first byte of `line` in the module.
    pub(crate) fn peek_byte(&self, line: u64) -> u8 {
        let peek = move |device: &mut Device| {
            let mut byte = [0];
            device.read_untimed(line, &mut byte).unwrap();
            byte[0]
        };
        self.engine.handle().with_device(peek).unwrap()
    }

    pub(crate) fn count_writes(&self) -> u64 {
        let statistics = self.engine.handle().collect_statistics().unwrap();
        statistics.model().requests.write.count
    }

    /// Publishes `events` as one complete batch in the buffer of `grant`.
    fn write_batch(&mut self, grant: Grant, events: &EventBatch) {
        let reason = if self.memory_state.setup.is_timed() {
            EndReason::Halt
        } else {
            EndReason::Budget
        };
        let mut batch = EventBatch::default();
        batch.push(EventHeader::new(Opcode::BatchStart), &[self.position]);
        batch.words.extend(&events.words);
        batch.push(
            EventHeader::new(Opcode::BatchEnd).with_variant(reason as u8),
            &[Time::MAX.ticks(), 0],
        );
        let offset = stream::get_buffer_offset(grant.vcpu, grant.buffer_index);
        self.stream_file
            .write_all_at(batch.words.as_bytes(), offset as u64)
            .unwrap();
        let word_count = batch.words.len() as u64;
        self.position += word_count;
        self.control()
            .get_published_len(grant.vcpu, grant.buffer_index)
            .store(word_count, Release);
    }

    /// Wakes the engine, and calls `poll` until it returns a value. Returns `None` after a fault.
    fn wait_until<T>(&self, poll: impl Fn() -> Option<T>) -> Option<T> {
        let start = Instant::now();
        (&self.memory_state.wake_writer).write_all(&[1]).unwrap();
        while self.memory.fault().is_none() {
            if let value @ Some(_) = poll() {
                return value;
            }
            assert!(
                start.elapsed() < TIMEOUT,
                "the engine has not answered in {TIMEOUT:?}"
            );
            std::thread::sleep(Duration::from_micros(200));
        }
        None
    }
}
