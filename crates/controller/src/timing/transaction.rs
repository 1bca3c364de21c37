//! The transactions in flight.

use std::ops::{Index, IndexMut, Range};

use pcmdimm_units::{LINE_SIZE, Time};

use super::dispatch::IssuedPlan;
use crate::plan::Plan;
use crate::{Completion, Credits, Kind, LinkConfig, Request, RequestId, Status, TransactionRecord};

/// The phases of a transaction, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TransactionPhase {
    /// The request is on the link.
    Sent,
    /// The request is held by a fence, or is being served.
    Serving,
    /// The ready time is known, and the response is scheduled.
    Responding,
    /// The completion waits for the host to take it.
    Completed,
    /// The host has taken the completion. Background accesses may still hold the credit.
    Taken,
}

/// How one part of a transaction spent its time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LatencyCauses {
    /// In near memory's DRAM.
    pub near: Time,
    /// In its own array operations and bursts.
    pub array: Time,
    /// Waiting for the array writes of other accesses.
    pub write_wait: Time,
    /// Waiting for wear levelling or scrubbing.
    pub maintenance_wait: Time,
}

/// An accepted request. It is ready when its last awaited part ends. The parts are its start, its
/// row accesses in the media, and the fills of other transactions that it depends on.
#[derive(Debug)]
pub(crate) struct Transaction {
    pub record: TransactionRecord,
    pub status: Status,
    /// The bytes that a read returns.
    pub data: Vec<u8>,
    pub plan: Plan,
    pub is_speculative: bool,
    /// The causes of the part that ends last.
    pub(super) causes: LatencyCauses,
    /// The time by which the lookup in near memory's tags delays its arrival.
    pub(super) tag_lookup_latency: Time,
    /// Whether it waits for a read of the media.
    pub(super) reads_media: bool,
    pub(super) phase: TransactionPhase,
    /// Its position in the order of acceptance, from 1.
    pub(super) sequence: u64,
    /// The number of awaited parts whose end times are not known yet.
    pub(super) pending_part_count: u32,
    /// The number of row accesses that it does not wait for, and that have not started.
    pub(super) background_part_count: u32,
    /// When its latest replay reached the module.
    pub(super) replay_arrival: Time,
    /// The reads that hit blocks that this transaction is fetching.
    pub(super) dependents: Vec<RequestId>,
}

impl Transaction {
    /// Records that an access which the transaction waits for ends at `end_time`. If it is the
    /// latest so far, it sets the ready time, and the latency is attributed to its `causes`.
    #[inline(always)]
    pub(super) fn record_part_end(&mut self, end_time: Time, causes: LatencyCauses) {
        if end_time > self.record.ready {
            self.record.ready = end_time;
            self.causes = causes;
        }
    }

    /// Records that the plan was issued at `now`: counts the media accesses in `issued` as pending,
    /// and delays the ready time to the end of the DRAM accesses and of any block move. Clears the
    /// plan.
    #[inline(always)]
    pub(super) fn record_start(&mut self, now: Time, issued: &IssuedPlan) {
        self.record.started = now;
        self.pending_part_count += issued.awaited_count;
        self.background_part_count += issued.background_count;
        let blocked_until = self.plan.blocked_until;
        if blocked_until > now {
            let causes = LatencyCauses {
                maintenance_wait: blocked_until - now,
                ..LatencyCauses::default()
            };
            self.record_part_end(blocked_until, causes);
        }
        self.plan.clear();
        let causes = LatencyCauses {
            near: issued.dram_end - now,
            ..LatencyCauses::default()
        };
        self.record_part_end(issued.dram_end, causes);
    }

    /// Whether this transaction is still fetching the cache block that contains `address`.
    /// `block_mask` is the block size minus one.
    #[inline(always)]
    pub(super) fn is_fetching(&self, address: u64, block_mask: u64) -> bool {
        let first = self.record.address & !block_mask;
        let last = (self.record.address + self.record.len.max(1) - 1) | block_mask;
        self.phase < TransactionPhase::Completed
            && self.reads_media
            && (first..=last).contains(&address)
    }

    /// The lines that this transaction, a flush, covers. A length of 0 covers all.
    pub(super) fn flushed_lines(&self) -> Range<u64> {
        let TransactionRecord { address, len, .. } = self.record;
        match len {
            0 => 0..u64::MAX,
            _ => address / LINE_SIZE..(address + len).div_ceil(LINE_SIZE),
        }
    }
}

/// The open transactions by ID, and the free credits of each channel.
pub(crate) struct TransactionTable {
    slots: Vec<Transaction>,
    free_ids: Vec<RequestId>,
    credits: Vec<Credits>,
    opened_count: u64,
}

impl TransactionTable {
    pub(super) fn new(link: &LinkConfig, channel_count: u32) -> Self {
        Self {
            slots: Vec::new(),
            free_ids: Vec::new(),
            credits: vec![Credits::new(link); channel_count as usize],
            opened_count: 0,
        }
    }

    pub(crate) fn credits(&self) -> &[Credits] {
        &self.credits
    }

    /// The number of transactions that were ever opened.
    pub(crate) fn opened_count(&self) -> u64 {
        self.opened_count
    }

    pub(crate) fn has_open_transactions(&self) -> bool {
        self.free_ids.len() < self.slots.len()
    }

    #[inline(always)]
    pub(super) fn get(&self, id: RequestId) -> Option<&Transaction> {
        self.slots.get(id.index())
    }

    #[inline(always)]
    pub(super) fn try_acquire_credit(&mut self, channel: usize, kind: Kind) -> bool {
        self.credits[channel].try_acquire(kind)
    }

    /// Opens a transaction for `request`, which has acquired a credit of `channel`.
    #[inline(always)]
    pub(crate) fn open_transaction(
        &mut self,
        now: Time,
        channel: usize,
        request: &Request,
    ) -> (RequestId, &mut Transaction) {
        let Request {
            tag,
            kind,
            address,
            len,
            ..
        } = *request;
        let id = self
            .free_ids
            .pop()
            .unwrap_or(RequestId(self.slots.len() as u16));
        // Building the record at each use lets the compiler write it directly into its slot.
        let build_record = || TransactionRecord {
            id,
            tag,
            kind,
            address,
            len,
            channel: channel as u32,
            due: now,
            accepted: now,
            arrived: now,
            started: now,
            ready: now,
            completed: now,
            speculative_hit: false,
            replays: 0,
        };
        if id.index() == self.slots.len() {
            self.add_slot(build_record());
        }
        self.opened_count += 1;
        let transaction = &mut self.slots[id.index()];
        transaction.record = build_record();
        transaction.causes = LatencyCauses::default();
        transaction.sequence = self.opened_count;
        transaction.phase = TransactionPhase::Sent;
        // The first pending part is the transaction's start.
        transaction.pending_part_count = 1;
        transaction.replay_arrival = Time::ZERO;
        (id, transaction)
    }

    #[cold]
    fn add_slot(&mut self, record: TransactionRecord) {
        self.slots.push(Transaction {
            record,
            status: Status::Ok,
            data: Vec::new(),
            plan: Plan::default(),
            is_speculative: false,
            causes: LatencyCauses::default(),
            tag_lookup_latency: Time::ZERO,
            reads_media: false,
            phase: TransactionPhase::Taken,
            sequence: 0,
            pending_part_count: 0,
            background_part_count: 0,
            replay_arrival: Time::ZERO,
            dependents: Vec::new(),
        });
    }

    /// Hands the completion of `id` to the host, and closes the transaction if it is finished.
    #[inline(always)]
    pub(super) fn take_completion(&mut self, id: RequestId) -> Completion {
        let transaction = &mut self[id];
        transaction.phase = TransactionPhase::Taken;
        let completion = Completion {
            id,
            tag: transaction.record.tag,
            kind: transaction.record.kind,
            status: transaction.status,
            accepted: transaction.record.accepted,
            completed: transaction.record.completed,
            data: std::mem::take(&mut transaction.data),
        };
        self.close_if_finished(id);
        completion
    }

    /// Frees the ID and the credit of `id` if its completion is taken and its background accesses
    /// have started. Returns whether it did.
    #[inline(always)]
    pub(super) fn close_if_finished(&mut self, id: RequestId) -> bool {
        let transaction = &self.slots[id.index()];
        let is_finished =
            transaction.phase == TransactionPhase::Taken && transaction.background_part_count == 0;
        if is_finished {
            let record = &transaction.record;
            self.credits[record.channel as usize].release_credit(record.kind);
            self.free_ids.push(id);
        }
        is_finished
    }

    /// The IDs of the transactions that have not completed, oldest first.
    pub(super) fn outstanding_ids(&self) -> Vec<RequestId> {
        let mut ids: Vec<_> = self
            .slots
            .iter()
            .filter(|transaction| transaction.phase < TransactionPhase::Completed)
            .map(|transaction| transaction.record.id)
            .collect();
        ids.sort_unstable_by_key(|&id| self[id].sequence);
        ids
    }

    /// Closes every transaction, except those whose completions the host has yet to take.
    pub(super) fn abort_all(&mut self) {
        for index in 0..self.slots.len() {
            let transaction = &mut self.slots[index];
            let is_open = transaction.phase < TransactionPhase::Taken
                || transaction.background_part_count > 0;
            transaction.background_part_count = 0;
            if is_open && transaction.phase != TransactionPhase::Completed {
                transaction.phase = TransactionPhase::Taken;
                transaction.data = Vec::new();
                transaction.dependents.clear();
                transaction.plan.clear();
                self.close_if_finished(RequestId(index as u16));
            }
        }
    }
}

impl Index<RequestId> for TransactionTable {
    type Output = Transaction;

    #[inline(always)]
    fn index(&self, id: RequestId) -> &Transaction {
        &self.slots[id.index()]
    }
}

impl IndexMut<RequestId> for TransactionTable {
    #[inline(always)]
    fn index_mut(&mut self, id: RequestId) -> &mut Transaction {
        &mut self.slots[id.index()]
    }
}
