//! Decodes gem5's `MemCmd` numbers, which a trace stores without gem5's version.
//!
//! Each packet rules out the numberings in which it is not a valid request. It is queued until all
//! remaining numberings agree on its effect, so no request depends on a guess.

use std::collections::VecDeque;

use pcmdimm_controller::{Kind, Request};
use pcmdimm_units::Time;

use crate::{Format, IssueTime, RecordBatch, TraceRecord};

/// The tick frequency of gem5, unless a trace's header gives another.
pub(super) const DEFAULT_TICKS_PER_SECOND: u64 = 1_000_000_000_000;

/// The maximum number of packets that wait for a later one to determine the numbering.
const MAX_QUEUED_PACKETS: usize = 1 << 20;

/// No atomic access is larger, and no cache line is smaller.
const MAX_ATOMIC_SIZE: u32 = 16;

/// The formats that select each numbering, in the order of the columns of `COMMANDS`.
const NUMBERINGS: [Format; 4] = [
    Format::Gem5V19,
    Format::Gem5V21,
    Format::Gem5V25,
    Format::Gem5V26,
];

/// The request sizes that a command can have.
#[derive(Clone, Copy)]
enum SizeClass {
    Any,
    Zero,
    CacheLine,
    Atomic,
}

/// Commands that have the same effect and the same valid sizes.
struct CommandGroup {
    /// The requests that one packet becomes.
    kinds: &'static [Kind],
    size_class: SizeClass,
    /// The command numbers in each numbering.
    numbers: [&'static [u8]; NUMBERINGS.len()],
}

const READ: &[Kind] = &[Kind::Read];
const WRITE: &[Kind] = &[Kind::Write];

/// Every request of `MemCmd::Command` in gem5's `src/mem/packet.hh` that is sent to a port.
const COMMANDS: [CommandGroup; 10] = [
    // ReadReq, SoftPFReq, SoftPFExReq
    CommandGroup {
        kinds: READ,
        size_class: SizeClass::Any,
        numbers: [&[1, 10, 11], &[1, 11, 12], &[1, 11, 12], &[1, 15, 16]],
    },
    // HardPFReq, SCUpgradeFailReq, ReadExReq, ReadCleanReq, ReadSharedReq
    CommandGroup {
        kinds: READ,
        size_class: SizeClass::CacheLine,
        numbers: [
            &[12, 19, 21, 23, 24],
            &[13, 20, 22, 24, 25],
            &[13, 20, 22, 24, 25],
            &[17, 24, 26, 28, 29],
        ],
    },
    // LoadLockedReq, LockedRMWReadReq
    CommandGroup {
        kinds: READ,
        size_class: SizeClass::Atomic,
        numbers: [&[25], &[26], &[26, 30], &[30, 34]],
    },
    // WriteReq
    CommandGroup {
        kinds: WRITE,
        size_class: SizeClass::Any,
        numbers: [&[4], &[4], &[4], &[4]],
    },
    // WritebackDirty, WriteClean, WriteLineReq
    CommandGroup {
        kinds: WRITE,
        size_class: SizeClass::CacheLine,
        numbers: [&[6, 8, 15], &[7, 9, 16], &[7, 9, 16], &[7, 9, 20]],
    },
    // StoreCondReq, LockedRMWWriteReq
    CommandGroup {
        kinds: WRITE,
        size_class: SizeClass::Atomic,
        numbers: [&[26], &[27], &[27, 32], &[31, 36]],
    },
    // SwapReq
    CommandGroup {
        kinds: &[Kind::Read, Kind::Write],
        size_class: SizeClass::Atomic,
        numbers: [&[29], &[30], &[34], &[38]],
    },
    // MemSyncReq
    CommandGroup {
        kinds: &[],
        size_class: SizeClass::Zero,
        numbers: [&[], &[32], &[36], &[40]],
    },
    // WritebackClean, CleanEvict, UpgradeReq, SCUpgradeReq
    CommandGroup {
        kinds: &[],
        size_class: SizeClass::CacheLine,
        numbers: [
            &[7, 9, 16, 17],
            &[8, 10, 17, 18],
            &[8, 10, 17, 18],
            &[8, 14, 21, 22],
        ],
    },
    // Stash hints, cache maintenance, PrintReq, transactions and TlbiExtSync.
    // Release 22.1 added 2 to the numbers above 46, so the third column has both.
    CommandGroup {
        kinds: &[],
        size_class: SizeClass::Any,
        numbers: [
            &[32, 34, 40, 41, 42],
            &[35, 37, 43, 44, 45, 47, 49],
            &[39, 41, 47, 48, 49, 50, 51, 53, 54, 55, 56],
            &[10, 12, 43, 45, 53, 54, 55, 57, 59, 60],
        ],
    },
];

/// For each numbering and command number, the index of its group in `COMMANDS`.
const GROUP_INDEXES: [[Option<u8>; 64]; NUMBERINGS.len()] = {
    let mut indexes = [[None; 64]; NUMBERINGS.len()];
    let mut cell = 0;
    while cell < COMMANDS.len() * NUMBERINGS.len() {
        let group = cell / NUMBERINGS.len();
        let numbering = cell % NUMBERINGS.len();
        let mut numbers = COMMANDS[group].numbers[numbering];
        while let [number, rest @ ..] = numbers {
            indexes[numbering][*number as usize] = Some(group as u8);
            numbers = rest;
        }
        cell += 1;
    }
    indexes
};

/// The fields of a packet that a replay uses.
#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub tick: u64,
    pub command: u64,
    pub address: u64,
    pub size: u64,
}

impl Packet {
    /// Returns the group of this packet's command in the numbering at index `numbering` of
    /// `NUMBERINGS`, or `None` if the command is not a request there.
    fn find_group(&self, numbering: usize) -> Option<&'static CommandGroup> {
        let index = (*GROUP_INDEXES[numbering].get(usize::try_from(self.command).ok()?)?)?;
        Some(&COMMANDS[usize::from(index)])
    }

    /// Returns whether this packet's size is valid for a command of `size_class`.
    fn has_size_class(&self, size_class: SizeClass) -> bool {
        match size_class {
            SizeClass::Any => true,
            SizeClass::Zero => self.size == 0,
            SizeClass::CacheLine => self.size == 0 || self.size >= MAX_ATOMIC_SIZE.into(),
            SizeClass::Atomic => self.size <= MAX_ATOMIC_SIZE.into(),
        }
    }
}

/// Converts packets to requests. Its errors are messages, to which the caller adds the position.
pub(super) struct CommandDecoder {
    /// The indexes of the numberings that fit every packet so far. It is never empty.
    candidates: Vec<usize>,
    /// Whether the user has selected the numbering, so that sizes are not checked.
    is_selected: bool,
    ticks_per_second: u64,
    queue: VecDeque<(Packet, Time)>,
    skipped_count: u64,
}

impl CommandDecoder {
    /// Creates a decoder that infers gem5's command numbering, unless `format` names a gem5
    /// version. `ticks_per_second` must not be 0.
    pub(super) fn new(format: Format, ticks_per_second: u64) -> Self {
        let selected = NUMBERINGS.iter().position(|&numbering| numbering == format);
        Self {
            candidates: selected.map_or((0..NUMBERINGS.len()).collect(), |index| vec![index]),
            is_selected: selected.is_some(),
            ticks_per_second,
            queue: VecDeque::new(),
            skipped_count: 0,
        }
    }

    /// Queues `packet`, drops the candidate numberings in which it is invalid, and appends the
    /// requests of the queued packets whose effect is now certain. Fails if its size or tick is too
    /// large, no candidate accepts it, or the queue is full and still ambiguous.
    pub(super) fn decode_packet(
        &mut self,
        packet: Packet,
        batch: &mut RecordBatch,
    ) -> Result<(), String> {
        if packet.size > Request::MAX_LEN {
            return Err(format!(
                "has {} bytes, and the limit is {}",
                packet.size,
                Request::MAX_LEN
            ));
        }
        let time = self.convert_tick(packet.tick)?;
        let is_selected = self.is_selected;
        let is_valid = |numbering: &usize| {
            let group = packet.find_group(*numbering);
            group.is_some_and(|group| is_selected || packet.has_size_class(group.size_class))
        };
        if !self.candidates.iter().any(is_valid) {
            return Err(self.describe_unknown_command(&packet));
        }
        self.candidates.retain(is_valid);
        self.queue.push_back((packet, time));
        self.drain_queue(batch);
        if self.queue.len() >= MAX_QUEUED_PACKETS {
            self.flush_queue(batch)
        } else {
            Ok(())
        }
    }

    /// Appends the requests of all queued packets, at the end of the trace or when the queue is
    /// full. Fails if the candidate numberings still disagree on a packet's effect.
    pub(super) fn flush_queue(&mut self, batch: &mut RecordBatch) -> Result<(), String> {
        // Before release 20.1, command 7 was WritebackClean, which a cache does not send to memory.
        if self.candidates.len() > 1 && self.queue.iter().any(|(packet, _)| packet.command == 7) {
            self.candidates
                .retain(|&numbering| NUMBERINGS[numbering] != Format::Gem5V19);
            self.drain_queue(batch);
        }
        let Some((packet, _)) = self.queue.front() else {
            return Ok(());
        };
        Err(format!(
            "command {} at tick {} is ambiguous: its effect depends on gem5's version, which the \
             trace's commands do not determine; pass --format {}",
            packet.command,
            packet.tick,
            self.list_candidates()
        ))
    }

    /// Returns a warning about the packets that produced no request, if there were any.
    pub(super) fn describe_skipped_packets(&self) -> Option<String> {
        let count = self.skipped_count;
        (count > 0).then(|| {
            format!("packets that transfer no data, such as clean evictions, skipped: {count}")
        })
    }

    /// Dequeues the leading packets on whose effect all candidate numberings agree, and appends
    /// their requests to `batch`. A packet without a request is counted as skipped.
    fn drain_queue(&mut self, batch: &mut RecordBatch) {
        while let Some(&(packet, time)) = self.queue.front() {
            let mut effects = self.candidates.iter().map(|&numbering| {
                packet
                    .find_group(numbering)
                    .filter(|_| packet.size > 0)
                    .map_or(&[][..], |group| group.kinds)
            });
            let kinds = effects.next().unwrap_or_default();
            if effects.any(|other| other != kinds) {
                return;
            }
            self.skipped_count += u64::from(kinds.is_empty());
            for &kind in kinds {
                batch.push(
                    TraceRecord::new(kind, packet.address, packet.size as u32)
                        .with_issue_time(IssueTime::At(time)),
                );
            }
            self.queue.pop_front();
        }
    }

    /// Converts a `tick` of gem5 to the model's time. Fails if that exceeds `IssueTime::MAX_TIME`.
    fn convert_tick(&self, tick: u64) -> Result<Time, &'static str> {
        let model_ticks_per_second = u128::from(Time::TICKS_PER_NS) * 1_000_000_000;
        let ticks = u128::from(tick) * model_ticks_per_second / u128::from(self.ticks_per_second);
        Some(Time::from_ticks(ticks.try_into().unwrap_or(u64::MAX)))
            .filter(|&time| time <= IssueTime::MAX_TIME)
            .ok_or("is due after more than 70 years; check the ticks' frequency")
    }

    #[cold]
    fn describe_unknown_command(&self, Packet { command, size, .. }: &Packet) -> String {
        format!(
            "command {command} with size {size} is not a request in {}, which the trace has matched \
             so far; record the PktRequest probe with a gem5 from 19 to 26",
            self.list_candidates()
        )
    }

    /// Returns the `--format` names of the remaining numberings, separated by "or".
    fn list_candidates(&self) -> String {
        let names = self
            .candidates
            .iter()
            .map(|&numbering| NUMBERINGS[numbering].to_string());
        names.collect::<Vec<_>>().join(" or ")
    }
}
