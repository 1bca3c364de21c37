//! The call stacks of steps, and the innermost frame of the user's code in each.

use std::fmt;

use pcmdimm_guest::symbols::{is_library, is_pmdk_pool_library};
use serde::{Deserialize, Serialize};

use super::{Recording, Step};

/// The maximum number of frames shown below and above the user's innermost frame.
const MAX_CALLEES: usize = 6;
const MAX_CALLERS: usize = 4;

/// A call in the call tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub site: u32,
    /// The 1-based number of an earlier frame, or 0 for none.
    pub caller: u32,
}

/// The code on whose behalf an instruction runs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    /// The innermost site on its stack that is in the user's code.
    pub user_site: Option<u32>,
    /// The number of frames below that site that are in PMDK's pool libraries.
    pub pmdk_depth: u8,
}

/// The [`Origin`] of every site and frame of a recording.
#[derive(Debug)]
pub(crate) struct Origins {
    /// The origin of each site without its callers.
    sites: Vec<Origin>,
    /// By frame number. Entry 0 is the empty stack.
    frames: Vec<Origin>,
}

impl Origin {
    /// Extends this origin by its `caller`'s, unless it already has a site in the user's code.
    fn with_caller(self, caller: Self) -> Self {
        if self.user_site.is_some() {
            return self;
        }
        Self {
            user_site: caller.user_site,
            pmdk_depth: caller.pmdk_depth.saturating_add(self.pmdk_depth),
        }
    }
}

impl Origins {
    /// Classifies every site (instruction) and frame of `recording` by the user's code and the PMDK
    /// frames on its call stack.
    pub(crate) fn new(recording: &Recording) -> Self {
        let sites = Vec::from_iter((0..).zip(&recording.sites).map(|(index, site)| Origin {
            user_site: (!site.is_kernel() && !site.is_in_object(is_library)).then_some(index),
            pmdk_depth: site.is_in_object(is_pmdk_pool_library).into(),
        }));
        let mut frames = vec![Origin::default()];
        for frame in &recording.frames {
            frames.push(sites[frame.site as usize].with_caller(frames[frame.caller as usize]));
        }
        Self { sites, frames }
    }

    /// Returns the origin of `step`, from its own instruction and its callers.
    pub(crate) fn get(&self, step: &Step) -> Origin {
        self.sites[step.site as usize].with_caller(self.frames[step.context.caller as usize])
    }

    /// Returns the site that a report names for `step`: the user's if there is one on the stack.
    pub(crate) fn get_reported_site(&self, step: &Step) -> u32 {
        self.get(step).user_site.unwrap_or(step.site)
    }

    /// Returns whether the user's code caused `step` without going through PMDK or the kernel.
    pub(crate) fn is_user_step(&self, recording: &Recording, step: &Step) -> bool {
        let origin = self.get(step);
        origin.user_site.is_some()
            && origin.pmdk_depth == 0
            && !recording.get_site(step.site).is_kernel()
    }

    /// Returns the index of the site by which `step` is grouped with similar steps: the innermost
    /// site in the user's code if `is_user_step` holds, or else the step's own instruction.
    pub(crate) fn get_attributed_site(&self, recording: &Recording, step: &Step) -> u32 {
        if self.is_user_step(recording, step) {
            self.get_reported_site(step)
        } else {
            step.site
        }
    }
}

/// A symbolized call stack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stack {
    /// The [reported site](Origins::get_reported_site).
    pub instruction: String,
    /// The frames below it, down to the step's own instruction.
    #[serde(default)]
    through: Vec<String>,
    /// The user's frames above it, innermost first.
    #[serde(default)]
    callers: Vec<String>,
}

impl Stack {
    /// Formats the call stack of `step`, split at the innermost frame of the user's code. At most
    /// `MAX_CALLEES` frames below that frame and `MAX_CALLERS` above it are retained.
    pub(crate) fn new(recording: &Recording, origins: &Origins, step: &Step) -> Self {
        let format_site = |site| recording.get_site(site).to_string();
        let get_frame = |number: u32| recording.frames.get(number.checked_sub(1)? as usize);
        let frames = std::iter::successors(get_frame(step.context.caller), |frame| {
            get_frame(frame.caller)
        });
        let mut sites = std::iter::once(step.site).chain(frames.map(|frame| frame.site));
        let reported_site = origins.get_reported_site(step);
        let callees: Vec<_> = sites
            .by_ref()
            .take_while(|&site| site != reported_site)
            .collect();
        let mut through = Vec::new();
        for (depth, &site) in callees.iter().enumerate().rev() {
            // Of a stripped library's frames, only the innermost and outermost are informative.
            if depth == 0 || depth + 1 == callees.len() || recording.get_site(site).symbol.is_some()
            {
                through.push(format_site(site));
            }
        }
        if through.len() > MAX_CALLEES {
            through.splice(
                MAX_CALLEES / 2..through.len() - MAX_CALLEES / 2,
                ["...".into()],
            );
        }
        let mut callers: Vec<_> = sites
            .filter(|&site| origins.sites[site as usize].user_site.is_some())
            .collect();
        callers.pop_if(|&mut site| {
            recording
                .get_site(site)
                .format_source()
                .starts_with("_start")
        });
        Self {
            instruction: format_site(reported_site),
            through,
            callers: callers
                .into_iter()
                .take(MAX_CALLERS)
                .map(format_site)
                .collect(),
        }
    }
}

/// The width is the indentation of the lines after the first. With `#`, the first line is omitted.
impl fmt::Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let indent = " ".repeat(f.width().unwrap_or(0));
        if !f.alternate() {
            f.write_str(&self.instruction)?;
        }
        if !self.through.is_empty() {
            write!(f, "\n{indent}through {}", self.through.join(" > "))?;
        }
        for caller in &self.callers {
            write!(f, "\n{indent}called from {caller}")?;
        }
        Ok(())
    }
}
