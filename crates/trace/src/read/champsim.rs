//! Reads ChampSim's traces: a binary record for each instruction, with its registers and addresses.

use std::io::Read;

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;

use super::parser::make_word_access;
use crate::compression::Input;
use crate::record::InstructionInfo;
use crate::{Format, IssueTime, RecordBatch, TraceError, TraceRecord};

/// Writes to these registers create no dependency. A core computes their values without waiting for
/// the load of a `pop` or a `ret`.
const STACK_POINTER: u8 = 6;
const INSTRUCTION_POINTER: u8 = 26;

/// These limit the time that one batch takes if few instructions access memory.
const RECORDS_PER_READ: usize = 1024;
const MAX_READS_PER_BATCH: usize = 256;

/// The layout of a record: the instruction's address, two branch flags, the destination and source
/// registers, and the store and load addresses.
#[derive(Clone, Copy)]
struct RecordLayout {
    len: usize,
    destination_count: usize,
    addresses_offset: usize,
}

const FLAGS_OFFSET: usize = 8;
const REGISTERS_OFFSET: usize = 10;
const SOURCE_COUNT: usize = 4;

impl RecordLayout {
    fn for_format(format: Format) -> Self {
        match format {
            Format::ChampsimCloudsuite => Self {
                len: 96,
                destination_count: 4,
                addresses_offset: 24,
            },
            _ => Self {
                len: 64,
                destination_count: 2,
                addresses_offset: 16,
            },
        }
    }

    /// Returns the destination registers and the source registers of `record`.
    fn split_registers(self, record: &[u8]) -> (&[u8], &[u8]) {
        record[REGISTERS_OFFSET..][..self.destination_count + SOURCE_COUNT]
            .split_at(self.destination_count)
    }

    /// Returns the bytes of the store addresses and of the load addresses of `record`.
    fn split_addresses(self, record: &[u8]) -> (&[u8], &[u8]) {
        record[self.addresses_offset..][..8 * (self.destination_count + SOURCE_COUNT)]
            .split_at(8 * self.destination_count)
    }
}

/// Decodes the addresses in `bytes`, and omits 0, which marks an unused slot.
fn iter_addresses(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|word| u64::from_le_bytes(*word))
        .filter(|&word| word != 0)
}

/// Returns whether both branch flags of `record` are 0 or 1.
fn has_valid_flags(record: &[u8]) -> bool {
    record[FLAGS_OFFSET] <= 1 && record[FLAGS_OFFSET + 1] <= 1
}

/// Returns the ChampSim format in which every whole record of `prefix` is valid, if any. There is
/// no magic number, so unless the file name suggests ChampSim (`has_name_hint`), the top byte of
/// every address must also be 0 or 0xff.
pub(super) fn detect_format(prefix: &[u8], has_name_hint: bool) -> Option<Format> {
    [Format::Champsim, Format::ChampsimCloudsuite]
        .into_iter()
        .find(|&format| {
            let layout = RecordLayout::for_format(format);
            let is_instruction = |record: &[u8]| {
                let (stores, loads) = layout.split_addresses(record);
                let mut addresses = [&record[..FLAGS_OFFSET], stores, loads]
                    .into_iter()
                    .flat_map(iter_addresses);
                has_valid_flags(record)
                    && iter_addresses(&record[..FLAGS_OFFSET]).next().is_some()
                    && (has_name_hint || addresses.all(|address| matches!(address >> 56, 0 | 0xff)))
            };
            prefix.len() >= layout.len && prefix.chunks_exact(layout.len).all(is_instruction)
        })
}

/// The loads that a register's value comes from.
#[derive(Clone, Copy, Default)]
struct RegisterProducers {
    /// A bit for each of the `load_count` loads before the register was written. Bit 0 is the last.
    mask: u128,
    load_count: u64,
}

pub(super) struct ChampsimReader {
    input: Input,
    layout: RecordLayout,
    buffer: Vec<u8>,
    record_count: u64,
    /// The number of instructions without a memory access, in total and before the last access.
    compute_count: u64,
    compute_count_at_last_access: u64,
    load_count: u64,
    registers: Box<[RegisterProducers; 256]>,
}

impl ChampsimReader {
    pub(super) fn new(input: Input, format: Format) -> Self {
        Self {
            input,
            layout: RecordLayout::for_format(format),
            buffer: Vec::new(),
            record_count: 0,
            compute_count: 0,
            compute_count_at_last_access: 0,
            load_count: 0,
            registers: Box::new([RegisterProducers::default(); 256]),
        }
    }

    /// Appends records until `batch` is full, and returns whether more can follow. Each instruction
    /// without a memory access adds `instruction_time` to the delay of the next access.
    pub(super) fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        instruction_time: ClockPeriod,
    ) -> Result<bool, TraceError> {
        let record_len = self.layout.len;
        for _ in 0..MAX_READS_PER_BATCH {
            if batch.is_full() {
                break;
            }
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.clear();
            self.input
                .by_ref()
                .take((RECORDS_PER_READ * record_len) as u64)
                .read_to_end(&mut buffer)?;
            for record in buffer.chunks(record_len) {
                self.record_count += 1;
                let problem = if record.len() < record_len {
                    format!(
                        "truncated at {} of its {record_len} bytes; copy the trace again",
                        record.len()
                    )
                } else if !has_valid_flags(record) {
                    "not an instruction of ChampSim; the file is corrupt, or in another format"
                        .into()
                } else {
                    self.push_accesses(record, instruction_time, batch);
                    continue;
                };
                return Err(TraceError::InvalidRecord {
                    record: self.record_count,
                    problem,
                });
            }
            if buffer.len() < RECORDS_PER_READ * record_len {
                return Ok(false);
            }
            self.buffer = buffer;
        }
        Ok(true)
    }

    /// Appends the loads and then the stores of the instruction in `record`, and records which
    /// loads its destination registers depend on. An instruction without accesses only delays the
    /// next access by `instruction_time`.
    ///
    /// A record does not say which registers form an address, so a load depends on all sources.
    fn push_accesses(
        &mut self,
        record: &[u8],
        instruction_time: ClockPeriod,
        batch: &mut RecordBatch,
    ) {
        let (destinations, sources) = self.layout.split_registers(record);
        let mut source_mask = sources.iter().fold(0, |source_mask, &register| {
            source_mask | self.get_producer_mask(register)
        });
        let (stores, loads) = self.layout.split_addresses(record);
        let mut own_load_mask = 0;
        let mut is_first_access = true;
        let reads = iter_addresses(loads).map(|address| (Kind::Read, address));
        for (kind, address) in
            reads.chain(iter_addresses(stores).map(|address| (Kind::Write, address)))
        {
            // Subtracting totals preserves the time of instructions that are shorter than a tick.
            let delay = instruction_time.duration_of(self.compute_count)
                - instruction_time.duration_of(self.compute_count_at_last_access);
            self.compute_count_at_last_access = self.compute_count;
            let info = InstructionInfo {
                producer_mask: if kind == Kind::Read { source_mask } else { 0 },
                is_first_access,
            };
            let producer_distance = if info.producer_mask == 0 {
                0
            } else {
                info.producer_mask.trailing_zeros() as u8 + 1
            };
            batch.push(TraceRecord {
                producer_distance,
                ..make_word_access(kind, address).with_issue_time(IssueTime::After(delay))
            });
            batch.instructions.push(info);
            is_first_access = false;
            if kind == Kind::Read {
                source_mask <<= 1;
                own_load_mask = own_load_mask << 1 | 1;
                self.load_count += 1;
            }
        }
        self.compute_count += u64::from(is_first_access);
        for &register in destinations {
            if !matches!(register, 0 | STACK_POINTER | INSTRUCTION_POINTER) {
                self.registers[usize::from(register)] = RegisterProducers {
                    mask: source_mask | own_load_mask,
                    load_count: self.load_count,
                };
            }
        }
    }

    /// Returns a bit for each of the last 128 loads that `register` depends on. Bit 0 is the last.
    fn get_producer_mask(&self, register: u8) -> u128 {
        let RegisterProducers { mask, load_count } = self.registers[usize::from(register)];
        if self.load_count - load_count < u128::BITS.into() {
            mask << (self.load_count - load_count)
        } else {
            0
        }
    }
}
