//! Issues the steps of a plan to near memory's DRAM and to the media's queues.

use pcmdimm_media::{AccessKind, Media};
use pcmdimm_units::Time;

use super::dram::DramTiming;
use crate::RequestId;
use crate::plan::Plan;
use crate::undo_log::UndoLog;

/// The owner that the media reports with each access: a request's ID above one bit that indicates
/// whether the request waits for the access.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct OwnerToken(pub u32);

impl OwnerToken {
    /// The token of an access that belongs to no transaction.
    const UNOWNED: Self = Self(u32::MAX);

    #[inline(always)]
    pub(super) fn new(id: RequestId, is_awaited: bool) -> Self {
        Self(u32::from(id.0) * 2 + u32::from(is_awaited))
    }

    /// Returns the transaction that owns the access, or `None` for `UNOWNED`.
    #[inline(always)]
    pub(super) fn request_id(self) -> Option<RequestId> {
        (self != Self::UNOWNED).then_some(RequestId((self.0 / 2) as u16))
    }

    #[inline(always)]
    pub(super) fn is_awaited(self) -> bool {
        self.0 % 2 == 1
    }
}

/// The result of issuing a plan.
pub(super) struct IssuedPlan {
    /// When the last awaited access to the DRAM ends.
    pub dram_end: Time,
    /// The number of row accesses in the media's queues that the owner waits for.
    pub awaited_count: u32,
    /// The number of those that it does not wait for.
    pub background_count: u32,
}

/// A plan that starts at `now` for the transaction `owner`, if it has one.
#[derive(Clone, Copy)]
struct PlanRequest<'a> {
    plan: &'a Plan,
    now: Time,
    owner: Option<RequestId>,
    /// The first of the media's access numbers that are reserved for the plan, two for each step.
    first_number: u64,
}

impl PlanRequest<'_> {
    /// Returns the sequence number under which the media step at `index` is queued. Steps that the
    /// request waits for have the lower numbers, so a fill does not queue behind the eviction that
    /// it causes.
    #[inline(always)]
    fn access_number(&self, index: usize) -> u64 {
        let steps = &self.plan.media_steps;
        let offset = if steps[index].is_awaited {
            0
        } else {
            steps.len()
        };
        self.first_number + (index + offset) as u64
    }
}

/// The parts of the timing model that execute the steps of a plan.
pub(super) struct Dispatcher<'a> {
    pub dram: &'a mut DramTiming,
    pub media: &'a mut Media,
    pub undo_log: &'a mut UndoLog,
    pub next_access_number: &'a mut u64,
    /// Whether a write to the media is acknowledged as soon as it is queued.
    pub posts_writes: bool,
}

impl Dispatcher<'_> {
    /// Serves the DRAM steps of `plan` at `now`, queues its media steps for the transaction `owner`
    /// (`None` for background work), and records the start in the undo log. Returns when the
    /// awaited DRAM steps end, and how many row accesses were queued.
    #[inline(always)]
    pub(super) fn issue_plan(
        mut self,
        plan: &Plan,
        now: Time,
        owner: Option<RequestId>,
    ) -> IssuedPlan {
        let mut issued = IssuedPlan {
            dram_end: now,
            awaited_count: 0,
            background_count: 0,
        };
        for &step in &plan.dram_steps {
            let end = self.dram.serve_step(now, step, self.media);
            if step.is_awaited {
                issued.dram_end = issued.dram_end.max(end);
            }
        }
        let first_number = *self.next_access_number;
        let request = PlanRequest {
            plan,
            now,
            owner,
            first_number,
        };
        *self.next_access_number += 2 * plan.media_steps.len() as u64;
        self.undo_log
            .record_plan_start(plan, move |index| request.access_number(index));
        match &plan.media_steps[..] {
            [] => {}
            [_] if plan.pre_read_changes.is_empty() && !self.dram.replaces_media() => {
                self.enqueue_step(request, 0, &mut issued);
            }
            _ => {
                return self.issue_media_steps(
                    PlanRequest {
                        plan,
                        now,
                        owner,
                        first_number,
                    },
                    issued,
                );
            }
        }
        issued
    }

    /// Queues the media steps of `request`, the awaited ones first, and returns `issued` with them
    /// added. With `near.alone`, the DRAM serves them instead. This is the slow path of
    /// `issue_plan`.
    #[inline(never)]
    fn issue_media_steps(mut self, request: PlanRequest, mut issued: IssuedPlan) -> IssuedPlan {
        let PlanRequest { plan, now, .. } = request;
        if self.dram.replaces_media() {
            for step in &plan.media_steps {
                let end = self.dram.serve_media_access(now, step.access, self.media);
                if step.is_awaited {
                    issued.dram_end = issued.dram_end.max(end);
                }
            }
            return issued;
        }
        for (index, line, change) in &plan.pre_read_changes {
            self.media
                .record_line_change(request.access_number(*index), *line, change);
        }
        for is_awaited in [true, false] {
            for (index, step) in plan.media_steps.iter().enumerate() {
                if step.is_awaited == is_awaited {
                    self.enqueue_step(request, index, &mut issued);
                }
            }
        }
        issued
    }

    /// Queues the plan's media step at `index`, and adds its row accesses to `issued`.
    #[inline(always)]
    fn enqueue_step(&mut self, request: PlanRequest, index: usize, issued: &mut IssuedPlan) {
        let step = &request.plan.media_steps[index];
        let number = request.access_number(index);
        let is_awaited =
            step.is_awaited && (step.access.kind == AccessKind::Read || !self.posts_writes);
        let owner = request
            .owner
            .map_or(OwnerToken::UNOWNED, |id| OwnerToken::new(id, is_awaited));
        let row_count = self
            .media
            .enqueue_access(number, request.now, &step.access, owner.0);
        if is_awaited {
            issued.awaited_count += row_count;
        } else {
            issued.background_count += row_count;
        }
    }
}
