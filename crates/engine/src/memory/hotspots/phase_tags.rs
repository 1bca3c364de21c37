//! Distinguishes instructions that ran before the last reset of the statistics from later ones.
//!
//! The simulation puts a tag into each [`Attribution`], and retains that with a dirty line
//! for as long as the line is cached. A tag is the phase's number plus an offset that each reset
//! advances past the tags in use. Tags wrap, so an old one is detected only while the phases since
//! then number fewer than 256 in all.

use pcmdimm_cpu::core_model::Attribution;

#[derive(Debug, Default)]
pub(super) struct PhaseTags {
    offset: u8,
    current_phase: u8,
    max_phase: u8,
}

impl PhaseTags {
    /// Invalidates the tags in use.
    pub(super) fn reset(&mut self) {
        self.offset = self.offset.wrapping_add(self.max_phase).wrapping_add(1);
        self.max_phase = 0;
    }

    /// Makes `phase` the current one, and returns its tag: its number plus an offset that changes
    /// at each reset.
    pub(super) fn start_phase(&mut self, phase: u8) -> u8 {
        self.current_phase = phase;
        self.max_phase = self.max_phase.max(phase);
        phase.wrapping_add(self.offset)
    }

    /// Replaces the tag of `tagged` by its phase. If the tag predates the last reset, the
    /// instruction is not part of the measured run, and becomes unknown.
    pub(super) fn decode(&self, tagged: Attribution) -> Attribution {
        let phase = tagged.phase().wrapping_sub(self.offset);
        if phase <= self.max_phase {
            Attribution::new(tagged.frame(), phase)
        } else {
            Attribution::new(0, self.current_phase)
        }
    }
}
