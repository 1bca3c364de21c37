//! Measures how long a thread waits in the kernel's run queue, which indicates CPU contention.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// The run-queue delay of the thread that created this value.
pub(crate) struct RunQueueDelay {
    schedstat: Option<File>,
    total_ns: u64,
}

impl RunQueueDelay {
    pub(crate) fn for_current_thread() -> Self {
        Self {
            schedstat: File::open("/proc/thread-self/schedstat").ok(),
            total_ns: 0,
        }
    }

    /// Returns the delay since the previous call, or `None` if the kernel does not report it.
    pub(crate) fn take_delay_ns(&mut self) -> Option<u64> {
        let mut text = [0; 64];
        let len = self.schedstat.as_ref()?.read_at(&mut text, 0).ok()?;
        let total_ns = parse_total_delay_ns(str::from_utf8(&text[..len]).ok()?)?;
        Some(total_ns.saturating_sub(std::mem::replace(&mut self.total_ns, total_ns)))
    }
}

/// Parses `schedstat`, whose fields are the run time, the run-queue delay and the number of time
/// slices. A kernel without scheduler statistics reports zeros, which give `None`.
fn parse_total_delay_ns(schedstat: &str) -> Option<u64> {
    let mut fields = schedstat.split_whitespace().map(|field| field.parse().ok());
    let delay_ns = fields.nth(1)??;
    let slice_count = fields.next()??;
    (slice_count > 0).then_some(delay_ns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delay_is_the_second_field_if_schedstats_are_enabled() {
        assert_eq!(parse_total_delay_ns("51234 700 3\n"), Some(700));
        assert_eq!(parse_total_delay_ns("0 0 0\n"), None);
        assert_eq!(parse_total_delay_ns(""), None);
    }
}
