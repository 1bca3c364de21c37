//! Tracks until when each page of line records is proven free of errors, so that the patrol scrub
//! can skip its lines.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pcmdimm_units::Time;
use rustc_hash::FxHashMap;

/// Pages are those of the record table, and times are the module's age.
#[derive(Debug, Default)]
pub(super) struct ErrorHorizons {
    /// The pages that the patrol scrub must examine, each with the earliest time to attempt a
    /// proof.
    unproven: BTreeMap<u64, Time>,
    /// The other pages, each with the expiry time of its proof.
    proven: FxHashMap<u64, Time>,
    /// The entries of `proven`, ordered by expiry time.
    by_expiry: BTreeSet<(Time, u64)>,
}

impl ErrorHorizons {
    /// Discards any proof that `page` is free of errors, so that the patrol scrub examines it.
    pub(super) fn invalidate_page(&mut self, page: u64) {
        if let Some(expiry) = self.proven.remove(&page) {
            self.by_expiry.remove(&(expiry, page));
        }
        self.unproven.entry(page).or_default();
    }

    /// Invalidates the pages whose proofs expire at or before `now`.
    pub(super) fn expire_proofs(&mut self, now: Time) {
        while let Some(&(expiry, page)) = self.by_expiry.first()
            && expiry <= now
        {
            self.invalidate_page(page);
        }
    }

    /// Returns whether `page` is known to be free of errors at `now`.
    pub(super) fn is_proven(&self, page: u64, now: Time) -> bool {
        self.proven.get(&page).is_some_and(|&expiry| now < expiry)
    }

    /// Returns whether `page` is unproven and a proof may be attempted at `now`.
    pub(super) fn is_proof_due(&self, page: u64, now: Time) -> bool {
        self.unproven
            .get(&page)
            .is_some_and(|&retry_time| now >= retry_time)
    }

    /// Records that `page` is free of errors until `expiry`.
    pub(super) fn record_proof(&mut self, page: u64, expiry: Time) {
        self.unproven.remove(&page);
        self.proven.insert(page, expiry);
        self.by_expiry.insert((expiry, page));
    }

    /// Records that `page` may have errors, and need not be reassessed before `retry_time`.
    pub(super) fn record_failed_proof(&mut self, page: u64, retry_time: Time) {
        self.unproven.insert(page, retry_time);
    }

    /// Returns the first page in `pages` that has line records and is not proven free of errors.
    pub(super) fn find_unproven(&self, pages: Range<u64>) -> Option<u64> {
        self.unproven.range(pages).next().map(|(&page, _)| page)
    }
}
