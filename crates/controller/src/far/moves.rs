//! Executes the wear leveler's block moves, and delays the accesses to the blocks being moved.

use std::collections::VecDeque;

use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{PAGE_SIZE, Time};

use super::array::CellArray;
use crate::transfer::AccessContext;
use crate::wear::{BlockLayout, BlockMove};

/// With more moves in progress than this, the lock of the oldest is dropped.
const MAX_LOCK_COUNT: usize = 64;

/// The two physical blocks of a move, which cannot be accessed before `unlock_time`.
#[derive(Debug)]
struct MoveLock {
    blocks: [u64; 2],
    unlock_time: Time,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MoveCounters {
    pub move_count: u64,
    pub bytes_written: u64,
}

#[derive(Debug)]
pub(super) struct BlockMover {
    /// The setting `wear.move_latency`.
    lock_duration: Time,
    /// In ascending order of unlock time.
    locks: VecDeque<MoveLock>,
    pub last_unlock_time: Time,
    pub counters: MoveCounters,
}

impl BlockMover {
    pub(super) fn new(lock_duration: Time) -> Self {
        Self {
            lock_duration,
            locks: VecDeque::new(),
            last_unlock_time: Time::ZERO,
            counters: MoveCounters::default(),
        }
    }

    /// Reads all the data of `block_move`, writes it to its destination in `array`, and locks both
    /// blocks for `lock_duration`. A bank serves the accesses to a row in order, so later requests
    /// for these blocks wait for the writes.
    pub(super) fn execute_move(
        &mut self,
        cx: &mut AccessContext,
        array: &mut CellArray,
        layout: BlockLayout,
        block_move: BlockMove,
    ) {
        let (copies, blocks): (&[_], _) = match block_move {
            BlockMove::Copy { from, to } => (&[(from, to)], [from, to]),
            BlockMove::Swap(first, second) => {
                (&[(first, second), (second, first)], [first, second])
            }
        };
        let mut writes = Vec::new();
        for &(from, to) in copies {
            for (offset, chunk) in split_chunks(
                0,
                layout.block_size() as usize,
                layout.chunk_size.min(PAGE_SIZE),
            ) {
                let data = array.read_for_move(cx, layout.join_address(from, offset), chunk.len());
                writes.push((layout.join_address(to, offset), data));
            }
            self.counters.bytes_written += layout.block_size();
        }
        for (address, data) in writes {
            array.write_for_move(cx, address, data);
        }
        self.lock_blocks(blocks, cx.now);
        self.counters.move_count += 1;
    }

    /// Locks `blocks` for `lock_duration` from `now`. At `MAX_LOCK_COUNT`, the oldest lock is
    /// released.
    fn lock_blocks(&mut self, blocks: [u64; 2], now: Time) {
        self.locks.retain(|lock| lock.unlock_time > now);
        if self.locks.len() == MAX_LOCK_COUNT {
            self.locks.pop_front();
        }
        self.last_unlock_time = now + self.lock_duration;
        self.locks.push_back(MoveLock {
            blocks,
            unlock_time: self.last_unlock_time,
        });
    }

    /// Delays the completion of the current request until `physical_block` is unlocked.
    #[inline]
    pub(super) fn wait_for_block(&self, cx: &mut AccessContext, physical_block: u64) {
        if cx.now < self.last_unlock_time
            && let Some(lock) = self
                .locks
                .iter()
                .rfind(|lock| lock.blocks.contains(&physical_block))
        {
            cx.plan.blocked_until = cx.plan.blocked_until.max(lock.unlock_time);
        }
    }
}
