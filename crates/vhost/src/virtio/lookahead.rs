//! Inspects requests that still wait in a ring, so that their data can be prefetched.

use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

use super::chain::DescriptorChain;
use super::request::{DiskOperation, DiskRequest, HEADER_SIZE};
use super::{DiskConfig, SplitRing};

/// The target of a waiting request. It is only a hint, since the driver may still change it.
#[derive(Clone, Copy)]
pub(crate) struct PrefetchHint {
    pub address: u64,
    pub is_read: bool,
}

#[derive(Default)]
pub(super) struct Lookahead {
    chain: DescriptorChain,
}

impl Lookahead {
    /// Returns a hint for the request after the next, if that reads or writes at least a page. For
    /// a write, it also prefetches the first page of the guest's data.
    pub(super) fn peek_request(
        &mut self,
        ring: &SplitRing,
        disk: DiskConfig,
    ) -> Option<PrefetchHint> {
        self.chain
            .read_descriptors(&ring.memory, ring.descriptor_table(), ring.peek_head(1)?)
            .ok()?;
        let DiskRequest {
            operation,
            address,
            len,
        } = DiskRequest::parse(&self.chain, &ring.memory, disk).ok()?;
        if operation == DiskOperation::Write {
            self.chain
                .readable
                .prefetch(&ring.memory, HEADER_SIZE, PAGE_LEN);
        }
        let is_read = operation == DiskOperation::Read;
        let has_data = is_read || operation == DiskOperation::Write;
        (has_data && len >= PAGE_SIZE).then_some(PrefetchHint { address, is_read })
    }
}
