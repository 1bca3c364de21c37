//! A shadow call stack, maintained from the guest's `call` and `ret` instructions.

use pcmdimm_cpu::stream::CodeLocation;

/// At this depth, the outer half of the stack is discarded.
const MAX_DEPTH: usize = 1024;

#[derive(Clone, Copy)]
struct CallRecord {
    /// The stack address that holds the call's return address.
    return_slot: u64,
    site: CodeLocation,
    /// The latest tail call from another object file, which leaves no return address.
    tail_call_site: Option<CodeLocation>,
    /// The cached frame number of this call.
    frame: Option<u32>,
}

#[derive(Clone, Default)]
pub(super) struct ShadowStack {
    /// The active calls, outermost first.
    calls: Vec<CallRecord>,
}

impl ShadowStack {
    /// Records a call at `site` that has stored its return address at `return_slot`.
    #[inline]
    pub(super) fn push_call(&mut self, return_slot: u64, site: CodeLocation) {
        self.unwind_to(return_slot);
        if self.calls.len() == MAX_DEPTH {
            self.calls.drain(..MAX_DEPTH / 2);
        }
        self.calls.push(CallRecord {
            return_slot,
            site,
            tail_call_site: None,
            frame: None,
        });
    }

    /// Pops the call whose return address is at `return_slot`, and any deeper calls that `longjmp`
    /// has abandoned.
    #[inline]
    pub(super) fn unwind_to(&mut self, return_slot: u64) {
        while self
            .calls
            .last()
            .is_some_and(|call| call.return_slot <= return_slot)
        {
            self.calls.pop();
        }
    }

    /// Records a tail call at `site`, if that is in another object file than the innermost call.
    #[inline]
    pub(super) fn record_tail_call(&mut self, site: CodeLocation) {
        let get_object_index =
            |location: CodeLocation| location.to_object_offset().map(|(index, _)| index);
        if let Some(call) = self
            .calls
            .last_mut()
            .filter(|call| get_object_index(call.site) != get_object_index(site))
        {
            call.tail_call_site = Some(site);
            call.frame = None;
        }
    }

    /// Returns the frame of the innermost call. `root` is the frame that calls the outermost one,
    /// and `intern_frame` returns the frame for a calling frame and a location.
    #[inline]
    pub(super) fn get_innermost_frame(
        &mut self,
        root: u32,
        mut intern_frame: impl FnMut(u32, CodeLocation) -> u32,
    ) -> u32 {
        let last_cached = self.calls.iter().rposition(|call| call.frame.is_some());
        let mut frame = last_cached
            .and_then(|index| self.calls[index].frame)
            .unwrap_or(root);
        for index in last_cached.map_or(0, |index| index + 1)..self.calls.len() {
            let call = self.calls[index];
            // Recursion is folded, or each path through a tree would get separate frames.
            let recursive_call = self.calls[..index].iter().rfind(|outer| {
                outer.site == call.site && outer.tail_call_site == call.tail_call_site
            });
            frame = recursive_call
                .and_then(|outer| outer.frame)
                .unwrap_or_else(|| {
                    let sites = std::iter::once(call.site).chain(call.tail_call_site);
                    sites.fold(frame, &mut intern_frame)
                });
            self.calls[index].frame = Some(frame);
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Creates a stack of nested calls at `offsets` in object 0, with return slots 900, 800, ...
    fn create_stack(offsets: &[u64]) -> ShadowStack {
        let mut stack = ShadowStack::default();
        for (depth, &offset) in (0..).zip(offsets) {
            stack.push_call(900 - 100 * depth, CodeLocation::in_object(0, offset));
        }
        stack
    }

    /// Returns the offsets of the call sites as the digits of a decimal number, outermost first.
    fn encode_sites(stack: &mut ShadowStack) -> u32 {
        stack.get_innermost_frame(0, |caller, site| {
            let (_, offset) = site.to_object_offset().unwrap();
            10 * caller + offset as u32
        })
    }

    #[test]
    fn tail_call_from_another_object_is_a_frame_until_the_return() {
        let mut stack = create_stack(&[1, 2, 3]);
        assert_eq!(encode_sites(&mut stack), 123);
        stack.record_tail_call(CodeLocation::in_object(0, 4));
        stack.record_tail_call(CodeLocation::in_object(1, 5));
        assert_eq!(encode_sites(&mut stack), 1235);
        stack.unwind_to(700);
        assert_eq!(encode_sites(&mut stack), 12);
    }

    #[test]
    fn call_after_longjmp_discards_the_abandoned_frames() {
        let mut stack = create_stack(&[1, 2]);
        assert_eq!(encode_sites(&mut stack), 12);
        stack.push_call(900, CodeLocation::in_object(0, 6));
        assert_eq!(encode_sites(&mut stack), 6);
    }

    #[test]
    fn recursion_is_folded() {
        assert_eq!(encode_sites(&mut create_stack(&[6, 1, 2, 2, 1, 3])), 613);
    }
}
