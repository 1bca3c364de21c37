//! Parses fio's I/O logs, versions 2 and 3.

use std::ops::Range;

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::ClockPeriod;
use pcmdimm_units::Time;

use super::disks::{Allocation, Transfer, hash_disk_name};
use super::{BYTE_LENGTH, BYTE_OFFSET, LineParser, ParseResult, make_full_flush, to_duration};
use crate::read::cursor::{Expected, FieldCursor};
use crate::{IssueTime, RecordBatch};

const MICROSECOND: ClockPeriod = ClockPeriod::from_ps(1_000_000);

/// fio ignores shorter waits.
const MIN_WAIT_US: u64 = 100;

#[derive(Default)]
pub(super) struct FioState {
    /// The version in the most recent header.
    version: Option<u64>,
    /// The time of that header.
    run_start: Time,
    /// The latest time that a timestamp or a wait has reached.
    clock: Time,
    /// Whether a wait has advanced `clock` since the previous request.
    has_pending_wait: bool,
}

#[derive(Clone, Copy)]
enum FioAction {
    ManageFile,
    Wait,
    Sync,
    Transfer(Kind),
}

fn find_fio_action(name: &[u8]) -> Option<FioAction> {
    const ACTIONS: [(&str, FioAction); 11] = [
        ("read", FioAction::Transfer(Kind::Read)),
        ("write", FioAction::Transfer(Kind::Write)),
        ("trim", FioAction::Transfer(Kind::Discard)),
        ("sync", FioAction::Sync),
        ("datasync", FioAction::Sync),
        ("sync_file_range", FioAction::Sync),
        ("syncfs", FioAction::Sync),
        ("wait", FioAction::Wait),
        ("add", FioAction::ManageFile),
        ("open", FioAction::ManageFile),
        ("close", FioAction::ManageFile),
    ];
    let mut actions = ACTIONS.into_iter();
    actions.find_map(|(action_name, action)| {
        name.eq_ignore_ascii_case(action_name.as_bytes())
            .then_some(action)
    })
}

impl LineParser {
    /// Parses `[TIME] FILE ACTION [OFFSET LENGTH]`, or the header `fio version N iolog`. Transfers
    /// are mapped into the block `region`, a sync becomes a dependent flush of all addresses, and a
    /// wait delays the next request.
    pub(super) fn parse_fio(
        &mut self,
        cursor: &mut FieldCursor,
        region: &Range<u64>,
        batch: &mut RecordBatch,
    ) -> ParseResult {
        const TIME: Expected = "a time in microseconds that comes to at most 70 years";
        const ACTION: Expected =
            "an action: read, write, trim, sync, datasync, syncfs, wait, add, open or close";
        let state = &mut self.fio;
        let mut lookahead = *cursor;
        let first = lookahead.take_until(b" \t");
        let second = lookahead.take_field();
        if first.eq_ignore_ascii_case(b"fio") && second.eq_ignore_ascii_case(b"version") {
            *cursor = lookahead;
            let version = cursor
                .parse_decimal_prefix()
                .filter(|version| (2..=3).contains(version));
            state.version = Some(version.ok_or("the version 2 or 3")?);
            // fio appends to an existing log, and restarts its timestamps.
            state.run_start = state.clock;
            return Ok(());
        }
        let mut issue_time = IssueTime::IMMEDIATE;
        if state
            .version
            .map_or_else(|| find_fio_action(second).is_none(), |version| version == 3)
        {
            let time = state.run_start
                + to_duration(MICROSECOND, cursor.parse_decimal_field(TIME)?, TIME)?;
            issue_time = IssueTime::At(time);
            state.clock = state.clock.max(time);
        } else if state.has_pending_wait {
            issue_time = IssueTime::At(state.clock);
        }
        let file_name = cursor.take_until(b" \t");
        match find_fio_action(cursor.take_field()).ok_or(ACTION)? {
            FioAction::ManageFile => return cursor.expect_line_end(),
            FioAction::Wait => {
                let microseconds = cursor.parse_decimal_field(TIME)?;
                if microseconds >= MIN_WAIT_US {
                    state.clock += to_duration(MICROSECOND, microseconds, TIME)?;
                    state.has_pending_wait = true;
                }
                return Ok(());
            }
            // The call blocks, and its offset and length mean nothing.
            FioAction::Sync => batch.push(make_full_flush(issue_time).with_dependent(true)),
            FioAction::Transfer(kind) => {
                let offset = cursor.parse_decimal_field(BYTE_OFFSET)?;
                let length = cursor.parse_decimal_field(BYTE_LENGTH)?;
                cursor.expect_line_end()?;
                if length == 0 {
                    return self.count_skipped_line();
                }
                let disk_id = hash_disk_name(file_name);
                let transfer = Transfer {
                    issue_time,
                    kind,
                    offset,
                    length,
                };
                self.push_transfer(disk_id, Allocation::EqualShares, transfer, region, batch)?;
            }
        }
        self.fio.has_pending_wait = false;
        Ok(())
    }
}
