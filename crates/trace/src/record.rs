//! The format-independent requests of a trace, their batches, and the trait for their sources.

use std::ops::Range;

use pcmdimm_controller::{Kind, Request};
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_units::Time;

use crate::{BlockDemand, TraceError};

/// The earliest time at which a request is issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IssueTime {
    /// A time since the start of the replay.
    At(Time),
    /// A delay after the previous request was accepted or, if that is dependent, completed.
    After(Time),
}

impl IssueTime {
    /// As soon as the controller accepts the request.
    pub const IMMEDIATE: Self = Self::After(Time::ZERO);

    /// The maximum time in a trace: 70 years.
    pub(crate) const MAX_TIME: Time = Time::from_us(70 * 31_557_600 * 1_000_000);
}

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceRecord {
    /// The earliest time of issue.
    pub issue_time: IssueTime,
    /// The operation.
    pub kind: Kind,
    /// Whether the next request waits for this one to complete.
    pub is_dependent: bool,
    /// The address of the first byte, in the trace's address space.
    pub address: u64,
    /// The length in bytes. It is 0 for a fence, and for a flush of all addresses.
    pub size: u32,
    pub(crate) has_data: bool,
    /// For a load whose address comes from an earlier read, the distance to it in reads. Otherwise
    /// 0.
    pub(crate) producer_distance: u8,
}

/// What a trace with registers records about the instruction that made an access.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InstructionInfo {
    /// A bit for each earlier load that the address depends on. Bit 0 is the most recent load.
    pub producer_mask: u128,
    pub is_first_access: bool,
}

impl TraceRecord {
    /// Creates a request that is issued immediately, and that is not dependent.
    #[inline]
    pub fn new(kind: Kind, address: u64, size: u32) -> Self {
        Self {
            issue_time: IssueTime::IMMEDIATE,
            kind,
            is_dependent: false,
            address,
            size,
            has_data: false,
            producer_distance: 0,
        }
    }

    /// Sets the earliest time of issue.
    #[inline]
    #[must_use]
    pub fn with_issue_time(self, issue_time: IssueTime) -> Self {
        Self { issue_time, ..self }
    }

    /// Sets whether the next request waits for this one to complete.
    #[inline]
    #[must_use]
    pub fn with_dependent(self, is_dependent: bool) -> Self {
        Self {
            is_dependent,
            ..self
        }
    }

    /// Returns the request for the controller. `data` is empty, or holds the bytes of a write.
    #[inline]
    pub fn to_request<'a>(&self, data: &'a [u8]) -> Request<'a> {
        match self.kind {
            Kind::Write if !data.is_empty() => Request::write(self.address, data),
            Kind::PersistentWrite if !data.is_empty() => {
                Request::persistent_write(self.address, data)
            }
            kind => Request::without_data(kind, self.address, self.size.into()),
        }
    }
}

/// Consecutive records, with the data of their writes.
#[derive(Clone, Debug, Default)]
pub struct RecordBatch {
    pub(crate) records: Vec<TraceRecord>,
    /// The concatenated data of the records that have any.
    pub(crate) data: Vec<u8>,
    /// Empty, or one entry for each record. Such records are within a cache line, so page mapping
    /// does not split them.
    pub(crate) instructions: Vec<InstructionInfo>,
    /// The sum of the records' sizes.
    total_size: u64,
    /// The time of a reset of the statistics that follows the last record.
    pub(crate) statistics_reset: Option<IssueTime>,
}

impl RecordBatch {
    /// Large enough to amortize the transfer between threads, which wakes a sleeping core.
    const MAX_RECORDS: usize = 16_384;

    /// Appends a record without data.
    #[inline(always)]
    pub fn push(&mut self, record: TraceRecord) {
        self.push_with_data(record, &[]);
    }

    /// Appends a record that writes `data`. Unless `data` is empty, its length replaces the size.
    #[inline(always)]
    pub fn push_with_data(&mut self, mut record: TraceRecord, data: &[u8]) {
        record.has_data = !data.is_empty();
        if record.has_data {
            record.size = u32::try_from(data.len()).unwrap_or(u32::MAX);
            self.data.extend_from_slice(data);
        }
        self.total_size += u64::from(record.size);
        self.records.push(record);
    }

    /// Returns whether a [`TraceSource`] should stop appending records: the record count or the
    /// total size has reached its limit, or a statistics reset ends the batch.
    ///
    /// The total size is limited too, because it bounds how many records splitting can produce.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.records.len() >= Self::MAX_RECORDS
            || self.total_size >= Request::MAX_LEN
            || self.statistics_reset.is_some()
    }

    /// Iterates over the records and their data, which is empty if a record has none.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (TraceRecord, &[u8])> {
        let mut data_offset = 0;
        self.records
            .iter()
            .map(move |record| (*record, self.next_data(record, &mut data_offset)))
    }

    /// Returns the data of `record`, which starts at `data_offset`, and advances that offset.
    #[inline(always)]
    pub(crate) fn next_data(&self, record: &TraceRecord, data_offset: &mut usize) -> &[u8] {
        if !record.has_data {
            return &[];
        }
        let start = *data_offset;
        *data_offset += record.size as usize;
        &self.data[start..*data_offset]
    }

    /// Removes all records, and retains the allocated memory.
    pub fn clear(&mut self) {
        self.records.clear();
        self.data.clear();
        self.instructions.clear();
        self.total_size = 0;
        self.statistics_reset = None;
    }
}

/// The parameters of a replay that a source can depend on.
#[derive(Clone, Debug)]
pub struct SourceContext {
    /// The `trace.*` settings, which include the durations of a cycle and of an instruction.
    pub settings: TraceSettings,
    /// The bytes of far memory.
    pub far_size: u64,
    /// The addresses of the block region.
    pub(crate) block_region: Range<u64>,
}

impl SourceContext {
    /// Creates the context for `far_size` bytes of far memory and the largest block region.
    pub fn new(settings: TraceSettings, far_size: u64) -> Self {
        Self {
            settings,
            far_size,
            block_region: far_size..far_size.saturating_add(BlockDemand::MAX_SIZE),
        }
    }
}

/// Where a source's addresses were observed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceLevel {
    /// At a pcmdimm module: an address may lie in far memory or in the block region.
    Module,
    /// At a memory controller, after the CPU's caches.
    Memory,
    /// At the CPU, before its caches.
    Cpu,
}

/// A producer of records, such as a [`TraceReader`](crate::TraceReader) or a
/// [`WorkloadGenerator`](crate::WorkloadGenerator).
pub trait TraceSource: Send {
    /// Appends records until `batch` is full, and returns whether more may follow.
    fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        context: &SourceContext,
    ) -> Result<bool, TraceError>;

    /// Where the addresses were observed.
    fn level(&self) -> TraceLevel {
        TraceLevel::Memory
    }

    /// Returns whether the reads are a core's loads, and the delays its other instructions. The
    /// replay then stalls `cpu.reorder_buffer` instructions after a load that has not completed.
    fn has_instruction_timing(&self) -> bool {
        false
    }

    /// Whether a source at [`TraceLevel::Cpu`] may flush lines. The cache model then tracks its dirty
    /// lines by address, as it does for the other levels.
    fn may_flush(&self) -> bool {
        false
    }

    /// Returns the warnings so far, such as those about skipped lines or an ambiguous format.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Adapts an iterator of records at [`TraceLevel::Module`] to a [`TraceSource`].
#[derive(Clone, Debug)]
pub struct IteratorSource<I>(pub I);

impl<I: Iterator<Item = TraceRecord> + Send> TraceSource for IteratorSource<I> {
    fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        _: &SourceContext,
    ) -> Result<bool, TraceError> {
        while !batch.is_full() {
            let Some(record) = self.0.next() else {
                return Ok(false);
            };
            batch.push(record);
        }
        Ok(true)
    }

    fn level(&self) -> TraceLevel {
        TraceLevel::Module
    }
}
