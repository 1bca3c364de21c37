//! The priority queue of the transactions' future events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use pcmdimm_units::Time;

use crate::RequestId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TransactionEvent {
    /// The request reaches the module.
    Arrival,
    /// The module may put a read's data on the link.
    SendData,
    /// That data reaches the host.
    DataDelivery,
    /// A response that did not queue for the link reaches the host.
    Response,
}

const EVENT_BITS: u32 = 2;
const RING_LEN: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct QueuedEvent {
    time: Time,
    /// From the highest bit: the insertion number (48 bits), the request's ID (14), the event (2).
    payload: u64,
}

impl QueuedEvent {
    /// A sentinel that sorts after every event.
    const NONE: Self = Self {
        time: Time::MAX,
        payload: u64::MAX,
    };

    /// An integer with the same order as the event, which compares without branches.
    #[inline(always)]
    fn to_key(self) -> u128 {
        u128::from(self.time.ticks()) << 64 | u128::from(self.payload)
    }

    #[inline(always)]
    fn from_key(key: u128) -> Self {
        Self {
            time: Time::from_ticks((key >> 64) as u64),
            payload: key as u64,
        }
    }
}

/// Events in order of time, and in order of insertion among equal times.
#[derive(Debug)]
pub(super) struct EventQueue {
    /// The earliest event in `lists`.
    next: QueuedEvent,
    /// One list for each [`TransactionEvent`], because events of one kind are nearly always pushed
    /// in order.
    lists: [SortedList; 4],
    /// The latest insertion number, shifted to its position in a payload.
    insertion_bits: u64,
}

impl Default for EventQueue {
    fn default() -> Self {
        let create_list = |_| SortedList {
            ring: [QueuedEvent::NONE; RING_LEN],
            head: 0,
            tail: 0,
            overflow: BinaryHeap::new(),
        };
        Self {
            next: QueuedEvent::NONE,
            lists: std::array::from_fn(create_list),
            insertion_bits: 0,
        }
    }
}

impl EventQueue {
    #[inline(always)]
    pub(super) fn push(&mut self, time: Time, id: RequestId, event: TransactionEvent) {
        self.insertion_bits += 1 << u16::BITS;
        let payload = self.insertion_bits | u64::from(id.0) << EVENT_BITS | event as u64;
        let entry = QueuedEvent { time, payload };
        if time < self.next.time || self.is_empty() {
            self.next = entry;
        }
        self.lists[event as usize].insert(entry);
    }

    /// The time of the earliest event, or [`Time::MAX`] if there is none.
    #[inline(always)]
    pub(super) fn next_time(&self) -> Time {
        self.next.time
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.next.payload == QueuedEvent::NONE.payload
    }

    /// Removes and returns the earliest event. The queue must not be empty.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> (RequestId, TransactionEvent) {
        let payload = self.next.payload;
        let event = match payload % (1 << EVENT_BITS) {
            0 => TransactionEvent::Arrival,
            1 => TransactionEvent::SendData,
            2 => TransactionEvent::DataDelivery,
            _ => TransactionEvent::Response,
        };
        self.lists[event as usize].remove_first();
        let key = |list: usize| self.lists[list].first().to_key();
        self.next = QueuedEvent::from_key(key(0).min(key(1)).min(key(2).min(key(3))));
        (RequestId(payload as u16 >> EVENT_BITS), event)
    }
}

/// A sorted list that is fast when a new entry belongs at or near the end.
#[derive(Debug)]
struct SortedList {
    /// The earliest entries, followed by [`QueuedEvent::NONE`].
    ring: [QueuedEvent; RING_LEN],
    /// The wrapping index of the first entry.
    head: usize,
    /// The wrapping index after the last entry.
    tail: usize,
    /// The entries that do not fit in the ring. It is empty unless the ring is full.
    overflow: BinaryHeap<Reverse<QueuedEvent>>,
}

impl SortedList {
    /// Returns the earliest entry, or `QueuedEvent::NONE` if the list is empty.
    #[inline(always)]
    fn first(&self) -> QueuedEvent {
        self.ring[self.head % RING_LEN]
    }

    /// Inserts `entry`, which has the highest insertion number, by insertion sort from the end.
    #[inline(always)]
    fn insert(&mut self, entry: QueuedEvent) {
        if self.tail.wrapping_sub(self.head) == RING_LEN - 1 && !self.spill_latest(entry) {
            return;
        }
        let mut index = self.tail;
        self.tail = index.wrapping_add(1);
        self.ring[self.tail % RING_LEN] = QueuedEvent::NONE;
        while index != self.head
            && let previous = self.ring[index.wrapping_sub(1) % RING_LEN]
            && previous.time > entry.time
        {
            self.ring[index % RING_LEN] = previous;
            index = index.wrapping_sub(1);
        }
        self.ring[index % RING_LEN] = entry;
    }

    /// Moves the later of `entry` and the full ring's last entry to `overflow`. Returns whether
    /// `entry` remains to be inserted in the ring.
    #[cold]
    fn spill_latest(&mut self, entry: QueuedEvent) -> bool {
        let last_index = self.tail.wrapping_sub(1);
        let last = self.ring[last_index % RING_LEN];
        self.overflow.push(Reverse(entry.max(last)));
        if entry < last {
            self.tail = last_index;
        }
        entry < last
    }

    #[inline(always)]
    fn remove_first(&mut self) {
        self.head = self.head.wrapping_add(1);
        if !self.overflow.is_empty() {
            self.refill_ring();
        }
    }

    /// Moves the earliest entry of `overflow` to the end of the ring.
    #[cold]
    fn refill_ring(&mut self) {
        self.ring[self.tail % RING_LEN] = self
            .overflow
            .pop()
            .map_or(QueuedEvent::NONE, |Reverse(entry)| entry);
        self.tail = self.tail.wrapping_add(1);
        self.ring[self.tail % RING_LEN] = QueuedEvent::NONE;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_are_popped_in_order_of_time_and_then_of_insertion() {
        let mut queue = EventQueue::default();
        let mut expected = Vec::new();
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..12_000 {
            // The lists alternately grow well past their rings, and empty again.
            let pushes_in_ten = if step / 1000 % 2 == 0 { 7 } else { 3 };
            if expected.is_empty() || rng.u8(..10) < pushes_in_ten {
                let time = if step % 97 == 0 {
                    Time::MAX
                } else {
                    Time::from_ns(rng.u64(..50))
                };
                let event =
                    [TransactionEvent::SendData, TransactionEvent::Response][rng.usize(..2)];
                queue.push(time, RequestId(step), event);
                let index = expected.partition_point(|&(other, _)| other <= time);
                expected.insert(index, (time, RequestId(step)));
            } else {
                let time = queue.next_time();
                let (id, _) = queue.pop();
                assert_eq!((time, id), expected.remove(0));
            }
            assert_eq!(queue.is_empty(), expected.is_empty());
            assert_eq!(
                queue.next_time(),
                expected.first().map_or(Time::MAX, |&(time, _)| time)
            );
        }
    }
}
