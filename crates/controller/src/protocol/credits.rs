//! Flow control: each transaction holds an ID and one credit of its class.

use super::{Kind, LinkConfig};

/// The transaction IDs and credits that are free on one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credits {
    free_ids: u32,
    /// Indexed by [`credit_pool_index`].
    free_by_class: [u32; 3],
}

/// Returns the index of the credit pool that a request of `kind` uses.
#[inline(always)]
fn credit_pool_index(kind: Kind) -> usize {
    match kind {
        Kind::Read => 0,
        Kind::Write => 1,
        Kind::PersistentWrite | Kind::Flush | Kind::Fence | Kind::Discard => 2,
    }
}

impl Credits {
    pub(crate) fn new(config: &LinkConfig) -> Self {
        Self {
            free_ids: config.ids,
            free_by_class: [
                config.read_credits,
                config.write_credits,
                config.persistent_credits,
            ],
        }
    }

    /// The number of free transaction IDs.
    pub fn free_ids(&self) -> u32 {
        self.free_ids
    }

    /// The number of free credits in the class that requests of `kind` use.
    pub fn free_credits(&self, kind: Kind) -> u32 {
        self.free_by_class[credit_pool_index(kind)]
    }

    /// Takes an ID and a credit for `kind`. Returns false, and takes neither, if either is
    /// exhausted.
    #[inline(always)]
    pub(crate) fn try_acquire(&mut self, kind: Kind) -> bool {
        let free_credits = &mut self.free_by_class[credit_pool_index(kind)];
        if self.free_ids == 0 || *free_credits == 0 {
            return false;
        }
        self.free_ids -= 1;
        *free_credits -= 1;
        true
    }

    /// Frees the ID and the credit of a request of `kind`.
    #[inline(always)]
    pub(crate) fn release_credit(&mut self, kind: Kind) {
        self.free_ids += 1;
        self.free_by_class[credit_pool_index(kind)] += 1;
    }
}
