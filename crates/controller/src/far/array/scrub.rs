//! Scrubbing, which rewrites lines while their errors are still correctable, and the patrol scrub
//! that looks for such lines.

use std::ops::Range;

use pcmdimm_media::{AccessKind, Storage};
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE, Time};

use super::records::RECORDS_PER_PAGE;
use super::{CellArray, line_range};
use crate::ecc::PatrolSchedule;
use crate::plan::{AccessRole, Plan};
use crate::transfer::{AccessContext, ReadTransfer};

const ROLE: AccessRole = AccessRole::Maintenance;
/// The maximum number of lines that are scrubbed together.
const MAX_GROUP_LEN: u64 = 1 << 14;
/// The maximum number of patrol passes that are simulated for one idle period, evenly spaced.
const MAX_PASS_COUNT: u128 = 64;
/// A page of records is proven error-free until its youngest data is this many times as old.
const HORIZON_AGE_FACTOR: u64 = 8;
const MIN_HORIZON_AGE: Time = Time::from_us(1_000_000);
const MEDIA_PAGES_PER_RECORD_PAGE: u64 = RECORDS_PER_PAGE / LINES_PER_PAGE;

impl CellArray {
    /// Rewrites `failing_lines`, which are in ascending order.
    ///
    /// A write resets the read thresholds of its whole set, so the set's other lines would then be
    /// misread. If cells drift, the adjacent lines of the set are therefore rewritten too.
    pub(super) fn scrub_lines(&mut self, cx: &mut AccessContext, failing_lines: &[u64]) {
        let group_len = match self.planner.tracker.threshold_run_length() {
            Some(run_len) if self.error_model.can_drift() => run_len.min(MAX_GROUP_LEN),
            _ => 1,
        };
        let mut scrubbed_end = 0;
        for &line in failing_lines {
            if line >= scrubbed_end {
                let first_line = line / group_len * group_len;
                scrubbed_end = (first_line + group_len).min(self.line_count);
                self.rewrite_lines(cx, first_line..scrubbed_end, line);
            }
        }
    }

    /// Reads those of `lines` that may have a record, then rewrites each that is neither poisoned
    /// nor blank, as maintenance. `failing_line` is rewritten even if it is blank.
    fn rewrite_lines(&mut self, cx: &mut AccessContext, lines: Range<u64>, failing_line: u64) {
        let mut rewrites = Vec::new();
        for line in self.records.find_candidate_lines(lines) {
            // The read that found the failing line has already been timed and counted.
            let role = (line != failing_line).then_some(ROLE);
            let contents = self.read_line(cx, line, role).contents;
            if contents.poisoned_bytes == 0 && (!contents.is_blank || line == failing_line) {
                rewrites.push((line, contents));
            }
        }
        for (line, contents) in rewrites {
            self.write_lines(cx, line, &[contents], Some(ROLE));
            self.counters.errors.lines_scrubbed += 1;
        }
    }

    /// Performs the patrol scrub's read of `page` at `cx.now`, through the banks.
    pub(in crate::far) fn patrol_timed(&mut self, cx: &mut AccessContext, page: u64) {
        self.count_patrolled_pages(1);
        self.records.expire_horizons(self.age_at(cx.now));
        self.visit_page(cx, page);
    }

    /// Performs the patrol scrub's overdue page reads, whose sequence numbers are `visits`. They
    /// cost energy and wear, but no bank time.
    pub(in crate::far) fn patrol_untimed(
        &mut self,
        cx: &mut AccessContext,
        patrol: &PatrolSchedule,
        visits: Range<u128>,
    ) {
        let visit_count = visits.end.saturating_sub(visits.start);
        let page_count = u64::try_from(visit_count).unwrap_or(u64::MAX);
        self.count_patrolled_pages(page_count);
        let bytes_read = &mut self.counters.untimed_bytes_read;
        *bytes_read = bytes_read.saturating_add(page_count.saturating_mul(PAGE_SIZE));

        let pass_len = u128::from(patrol.page_count());
        let stride = visit_count.div_ceil(pass_len).div_ceil(MAX_PASS_COUNT) * pass_len;
        let mut start = visits.start;
        while start < visits.end {
            self.simulate_patrol_pass(cx, patrol, start..visits.end.min(start + pass_len));
            start += stride;
        }
    }

    fn count_patrolled_pages(&mut self, page_count: u64) {
        let line_count = &mut self.counters.errors.lines_patrolled;
        *line_count = line_count.saturating_add(page_count.saturating_mul(LINES_PER_PAGE));
    }

    /// Performs those of the page reads `visits` that can find an error, each at its own time. The
    /// range covers at most one pass over the media.
    fn simulate_patrol_pass(
        &mut self,
        cx: &mut AccessContext,
        patrol: &PatrolSchedule,
        visits: Range<u128>,
    ) {
        let page_count = patrol.page_count();
        let first_page = patrol.page_of_visit(visits.start);
        let end_page = first_page + (visits.end - visits.start) as u64;
        self.records
            .expire_horizons(self.age_at(patrol.time_of_visit(visits.end - 1)));
        // The pass may wrap around the end of the media.
        for mut pages in [
            first_page..end_page.min(page_count),
            0..end_page.saturating_sub(page_count),
        ] {
            while let Some(page) = self.find_unproven_page(pages.clone()) {
                pages.start = page + 1;
                let visit =
                    visits.start + u128::from((page + page_count - first_page) % page_count);
                let mut plan = Plan::default();
                let time = patrol.time_of_visit(visit);
                self.visit_page(
                    &mut AccessContext::new(cx.storage, cx.undo_log, &mut plan, time),
                    page,
                );
                self.count_untimed_writes(cx.storage, &plan);
            }
        }
    }

    /// Counts the wear of the writes in a `plan` that is not submitted to the banks.
    fn count_untimed_writes(&mut self, storage: &mut dyn Storage, plan: &Plan) {
        let accesses = plan.media_steps.iter().map(|step| step.access);
        for write in accesses.filter(|access| access.kind != AccessKind::Read) {
            for line in line_range(write.address.0, write.len as usize) {
                self.write_counts.record_line_write(storage, line);
                self.planner.tracker.count_writes(storage, line, 1);
                self.counters.untimed_bytes_written += LINE_SIZE;
            }
        }
    }

    /// Returns the first of the media's `pages` whose lines have records and may have errors.
    fn find_unproven_page(&self, pages: Range<u64>) -> Option<u64> {
        let record_pages = pages.start / MEDIA_PAGES_PER_RECORD_PAGE
            ..pages.end.div_ceil(MEDIA_PAGES_PER_RECORD_PAGE);
        let record_page = self
            .records
            .horizons
            .as_ref()?
            .find_unproven(record_pages)?;
        let page = (record_page * MEDIA_PAGES_PER_RECORD_PAGE).max(pages.start);
        pages.contains(&page).then_some(page)
    }

    /// Plans the patrol scrub's read of the media's `page`. Unless the page is proven free of
    /// errors, also checks each line, and rewrites or poisons it as needed.
    fn visit_page(&mut self, cx: &mut AccessContext, page: u64) {
        let first_line = (page * LINES_PER_PAGE).min(self.line_count);
        let end_line = ((page + 1) * LINES_PER_PAGE).min(self.line_count);
        let address = first_line * LINE_SIZE;
        let len = ((end_line - first_line) * LINE_SIZE) as usize;
        if self.try_prove_error_free(
            cx.storage,
            first_line / RECORDS_PER_PAGE,
            self.age_at(cx.now),
        ) {
            self.planner
                .plan_clean_read(cx, &self.history, address, len, ROLE);
        } else {
            // An uncorrectable line stays poisoned for its next reader.
            let _ = self.read(cx, ReadTransfer::new(address, len, &mut [], Some(ROLE)));
        }
    }

    /// Returns whether the lines in page `record_page` of the record table cannot have errors at
    /// `module_age`. If a check is due, performs it, and caches until when the result holds.
    fn try_prove_error_free(
        &mut self,
        storage: &mut dyn Storage,
        record_page: u64,
        module_age: Time,
    ) -> bool {
        let Some(horizons) = &self.records.horizons else {
            return false;
        };
        if !horizons.is_proof_due(record_page, module_age) {
            return horizons.is_proven(record_page, module_age);
        }
        let mut lines = record_page * RECORDS_PER_PAGE
            ..((record_page + 1) * RECORDS_PER_PAGE).min(self.line_count);
        let has_spare = lines.any(|line| self.spares.resolve_line(storage, line) != line);
        let records = self.records.get_page(storage, record_page);
        let data_ages = records
            .iter()
            .map(|(_, record)| record.data_age(module_age));
        let min_age = data_ages.min().unwrap_or_default().max(MIN_HORIZON_AGE);
        let expiry = module_age + min_age * (HORIZON_AGE_FACTOR - 1);
        let is_error_free = !has_spare
            && !self
                .error_model
                .can_unrecorded_line_fail(u32::MAX, &self.history)
            && records.iter().all(|(line, record)| {
                self.error_model.is_error_free(
                    *line,
                    record,
                    &self.history,
                    &self.planner.tracker,
                    module_age..expiry,
                )
            });
        match &mut self.records.horizons {
            Some(horizons) if is_error_free => horizons.record_proof(record_page, expiry),
            Some(horizons) => horizons.record_failed_proof(record_page, module_age + min_age),
            None => {}
        }
        is_error_free && module_age < expiry
    }
}
