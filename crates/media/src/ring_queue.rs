//! A queue of small `Copy` values, for inner loops.

use std::ops::Index;

const INITIAL_CAPACITY: usize = 16;

/// A first-in, first-out queue that takes half the instructions of a `VecDeque`.
///
/// Its capacity is a power of two and every slot is initialized, so indexing only masks. An index
/// at or beyond the length does not panic, but yields a stale value.
#[derive(Clone, Debug)]
pub struct RingQueue<T> {
    slots: Box<[T]>,
    /// The positions of the first value and after the last one. Both wrap.
    head: usize,
    tail: usize,
}

impl<T: Copy> RingQueue<T> {
    /// Creates an empty queue, whose unused slots hold `filler`.
    pub fn new(filler: T) -> Self {
        Self {
            slots: Box::new([filler; INITIAL_CAPACITY]),
            head: 0,
            tail: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.tail.wrapping_sub(self.head)
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    /// Returns the total number of calls to [`push`](Self::push).
    pub(crate) fn push_count(&self) -> usize {
        self.tail
    }

    /// Iterates over the values from front to back.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + ExactSizeIterator {
        (0..self.len()).map(|index| &self[index])
    }

    /// Appends `value` at the back.
    #[inline(always)]
    pub fn push(&mut self, value: T) {
        if self.len() == self.slots.len() {
            self.double_capacity();
        }
        *self.slot_mut(self.tail) = value;
        self.tail = self.tail.wrapping_add(1);
    }

    /// Removes and returns the value at the front.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<T> {
        (!self.is_empty()).then(|| self.remove(0))
    }

    /// Removes and returns the value at `index`, which must be less than the length, in O(`index`).
    #[inline(always)]
    pub fn remove(&mut self, index: usize) -> T {
        let value = self[index];
        for earlier in (0..index).rev() {
            *self.slot_mut(self.head.wrapping_add(earlier + 1)) = self[earlier];
        }
        self.head = self.head.wrapping_add(1);
        value
    }

    /// Inserts `value` at `index`, which must be at most the length, in O(`index`).
    pub(crate) fn insert(&mut self, index: usize, value: T) {
        if self.len() == self.slots.len() {
            self.double_capacity();
        }
        self.head = self.head.wrapping_sub(1);
        for earlier in 0..index {
            *self.slot_mut(self.head.wrapping_add(earlier)) = self[earlier + 1];
        }
        *self.slot_mut(self.head.wrapping_add(index)) = value;
    }

    /// Returns the slot at `position`, which counts like `head` and `tail`, not from the front.
    #[inline(always)]
    fn slot_mut(&mut self, position: usize) -> &mut T {
        let mask = self.slots.len() - 1;
        &mut self.slots[position & mask]
    }

    /// Doubles the capacity by repeating the slots, which keeps each value at its position under
    /// the wider mask.
    #[cold]
    fn double_capacity(&mut self) {
        self.slots = self.slots.repeat(2).into();
    }
}

impl<T> Index<usize> for RingQueue<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        &self.slots[self.head.wrapping_add(index) & (self.slots.len() - 1)]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::aging::mix_hash;

    #[test]
    fn random_operations_match_vec_deque() {
        let mut queue = RingQueue::new(0);
        let mut expected = VecDeque::new();
        for step in 0..5000 {
            let index = mix_hash(step, 1) as usize % (expected.len() + 1);
            match mix_hash(step, 2) % 5 {
                0 | 1 => {
                    queue.push(step);
                    expected.push_back(step);
                }
                2 => {
                    queue.insert(index, step);
                    expected.insert(index, step);
                }
                3 if index < queue.len() => {
                    assert_eq!(Some(queue.remove(index)), expected.remove(index));
                }
                _ => assert_eq!(queue.pop(), expected.pop_front()),
            }
            assert!(queue.iter().eq(&expected));
        }
        assert!(queue.len() > 500);
    }
}
