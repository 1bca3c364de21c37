//! A workload's stores, flushes and fences in execution order, interleaved with its output.

mod file;
mod names;
mod persist;
mod stacks;

use std::collections::BTreeMap;
use std::ops::Range;

use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_LEN};
use rustc_hash::FxHashMap;

use crate::Error;
pub(crate) use names::{Extent, ProgramVersion, Site, sanitize_line};
pub(crate) use stacks::{Frame, Origins, Stack};

pub(crate) const MAX_STEPS: usize = 16_000_000;
const MAX_DATA: usize = 1 << 30;

/// Complete pages, by address. The rest of the memory is zeros.
pub(crate) type Pages = BTreeMap<u64, Box<[u8]>>;

/// The CPU, thread and instruction that execute a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Issuer {
    pub(crate) cpu_index: u8,
    pub(crate) instruction: u64,
    pub(crate) context: StepContext,
}

impl Issuer {
    /// Creates an issuer on the CPU `cpu_index`, with no known thread or instruction.
    pub fn new(cpu_index: u8) -> Self {
        Self {
            cpu_index,
            instruction: 0,
            context: StepContext::default(),
        }
    }

    /// Sets the instruction's virtual address. Kernel addresses have the top bit set.
    #[must_use]
    pub fn at_instruction(self, instruction: u64) -> Self {
        Self {
            instruction,
            ..self
        }
    }

    /// Sets the program's thread. Its flushes then wait for a fence of the same thread, on
    /// any processor. With thread 0, the default, they wait for one of this processor.
    #[must_use]
    pub fn in_thread(self, thread: u32) -> Self {
        Self {
            context: StepContext {
                thread,
                ..self.context
            },
            ..self
        }
    }
}

/// The attributes of a step that format version 1 lacks. Each is 0 if it is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StepContext {
    pub thread: u32,
    /// The frame of the instruction's caller in [`Recording::frames`], counted from 1.
    pub caller: u32,
    /// Stores to one line that follow each other and have the same group may arrive in any order.
    pub group: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub action: Action,
    /// An index into [`Recording::sites`].
    pub site: u32,
    pub cpu: u8,
    pub context: StepContext,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The bytes are in [`Recording::data`], starting at `data_offset`.
    Write {
        kind: WriteKind,
        address: u64,
        data_offset: u32,
        len: u16,
    },
    /// `clwb` or `clflushopt`, or if `ordered`, `clflush`.
    Flush {
        line: u64,
        ordered: bool,
    },
    Fence,
    WriteBackAll,
    /// The workload has now printed this many bytes.
    Printed(u32),
}

/// How a write reaches the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteKind {
    Cached,
    NonTemporal,
    /// Up to one page, which is atomic and immediately durable.
    Block,
}

impl WriteKind {
    /// Returns the size in bytes of the aligned unit that one write cannot cross.
    fn get_max_len(self) -> usize {
        if self == Self::Block {
            PAGE_LEN
        } else {
            LINE_LEN
        }
    }
}

/// The initial contents of a memory, and the steps that a workload executed on it.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    pub(crate) size: u64,
    pub(crate) base: Pages,
    pub(crate) steps: Vec<Step>,
    pub(crate) data: Vec<u8>,
    pub(crate) output: Vec<u8>,
    pub(crate) sites: Vec<Site>,
    /// The files' extents at the end of the workload.
    pub(crate) extents: Vec<Extent>,
    /// The host's files from which the workload executed code.
    pub(crate) programs: Vec<ProgramVersion>,
    pub(crate) frames: Vec<Frame>,
    /// Whether the CPU's caches are saved at a power cut.
    pub(crate) eadr: bool,
    /// Indices into `sites`, by instruction address.
    pub(crate) site_by_address: FxHashMap<u64, u32>,
}

impl Recording {
    /// Starts from `size` bytes of zeros.
    pub fn new(size: u64) -> Self {
        Self {
            size,
            ..Self::default()
        }
    }

    /// Sets whether the caches are saved at a power cut, so that each cached store is durable as soon as it
    /// is made. A non-temporal store still needs its fence.
    #[must_use]
    pub fn with_eadr(self, eadr: bool) -> Self {
        Self { eadr, ..self }
    }

    /// Whether the caches are saved at a power cut.
    pub(crate) fn has_eadr(&self) -> bool {
        self.eadr
    }

    /// The size of the memory.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Adds an ordinary store. One that crosses lines is a store to each.
    pub fn record_store(
        &mut self,
        issuer: Issuer,
        address: u64,
        bytes: &[u8],
    ) -> Result<(), Error> {
        self.record_write(issuer, WriteKind::Cached, address, bytes)
    }

    /// Adds a non-temporal store, which needs a fence but no flush.
    pub fn record_non_temporal_store(
        &mut self,
        issuer: Issuer,
        address: u64,
        bytes: &[u8],
    ) -> Result<(), Error> {
        self.record_write(issuer, WriteKind::NonTemporal, address, bytes)
    }

    /// Adds a `clwb` or a `clflushopt`, which needs a fence.
    pub fn record_flush(&mut self, issuer: Issuer, address: u64) -> Result<(), Error> {
        self.record_step(
            issuer,
            Action::Flush {
                line: address - address % LINE_SIZE,
                ordered: false,
            },
        )
    }

    /// Adds a `clflush`, which no later store passes.
    pub fn record_ordered_flush(&mut self, issuer: Issuer, address: u64) -> Result<(), Error> {
        self.record_step(
            issuer,
            Action::Flush {
                line: address - address % LINE_SIZE,
                ordered: true,
            },
        )
    }

    /// Adds an `sfence`, an `mfence` or a locked instruction.
    pub fn record_fence(&mut self, issuer: Issuer) -> Result<(), Error> {
        self.record_step(issuer, Action::Fence)
    }

    /// Adds to the workload's output.
    pub fn record_output(&mut self, text: &[u8]) -> Result<(), Error> {
        let printed =
            u32::try_from(self.output.len() + text.len()).map_err(|_| Error::RecordingTooLong)?;
        self.record_step(Issuer::new(0), Action::Printed(printed))?;
        self.output.extend_from_slice(text);
        Ok(())
    }

    /// Adds one write for each line, or for a block each page, that `bytes` cover.
    pub(crate) fn record_write(
        &mut self,
        issuer: Issuer,
        kind: WriteKind,
        mut address: u64,
        mut bytes: &[u8],
    ) -> Result<(), Error> {
        if !self.contains_range(address, bytes.len()) {
            return Err(Error::OutOfRange(address));
        }
        while !bytes.is_empty() {
            let len = bytes
                .len()
                .min(kind.get_max_len() - address as usize % kind.get_max_len());
            let data = self.data.len() as u32;
            self.record_step(
                issuer,
                Action::Write {
                    kind,
                    address,
                    data_offset: data,
                    len: len as u16,
                },
            )?;
            self.data.extend_from_slice(&bytes[..len]);
            address += len as u64;
            bytes = &bytes[len..];
        }
        Ok(())
    }

    /// Appends `action` as a step of `issuer`. Fails once the recording has reached `MAX_STEPS`
    /// steps or `MAX_DATA` bytes of written data.
    pub(crate) fn record_step(&mut self, issuer: Issuer, action: Action) -> Result<(), Error> {
        if self.steps.len() >= MAX_STEPS || self.data.len() >= MAX_DATA {
            return Err(Error::RecordingTooLong);
        }
        let site = self.intern_site(issuer.instruction);
        self.steps.push(Step {
            action,
            site,
            cpu: issuer.cpu_index,
            context: issuer.context,
        });
        Ok(())
    }

    /// Returns the index of the site at the address `instruction`, adding the site if it is new.
    pub(crate) fn intern_site(&mut self, instruction: u64) -> u32 {
        *self.site_by_address.entry(instruction).or_insert_with(|| {
            self.sites.push(Site::new(instruction));
            self.sites.len() as u32 - 1
        })
    }

    fn contains_range(&self, address: u64, len: usize) -> bool {
        address
            .checked_add(len as u64)
            .is_some_and(|end| end <= self.size)
    }

    pub(crate) fn get_site(&self, index: u32) -> &Site {
        &self.sites[index as usize]
    }
}

/// Returns `start..start + len` as indices.
pub(crate) fn to_range(start: impl Into<u64>, len: impl Into<usize>) -> Range<usize> {
    let start = start.into() as usize;
    start..start + len.into()
}
