//! The `--shard I/N` option, which partitions a sweep or a crash test among machines.

use std::fmt;
use std::str::FromStr;

use super::values::parse_count;

/// One of `count` equal partitions of a list of jobs. The default, 1/1, contains every job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shard {
    /// In `1..=count`.
    pub(crate) number: usize,
    pub(crate) count: usize,
}

impl Shard {
    /// Returns whether this shard runs the job at the zero-based `job_index`. Jobs are assigned
    /// round-robin, because adjacent jobs tend to have similar costs.
    pub(crate) fn contains(self, job_index: usize) -> bool {
        job_index % self.count == self.number - 1
    }
}

impl Default for Shard {
    fn default() -> Self {
        Self {
            number: 1,
            count: 1,
        }
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some((number, count)) = text.split_once('/')
            && let Ok(number) = parse_count(number)
            && let Ok(count) = parse_count(count)
            && (1..=count).contains(&number)
        {
            return Ok(Self { number, count });
        }
        Err("expected I/N with I from 1 to N, such as 1/4")
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.number, self.count)
    }
}

#[cfg(test)]
mod tests {
    use super::Shard;

    #[test]
    fn every_job_is_in_exactly_one_shard() {
        let shards = ["1/3", "2/3", "3/3"].map(|text| text.parse::<Shard>().unwrap());
        for job in 0..10 {
            assert_eq!(shards.iter().filter(|shard| shard.contains(job)).count(), 1);
        }
    }

    #[test]
    fn malformed_or_out_of_range_shard_is_rejected() {
        for text in ["0/4", "5/4", "1/0", "2", "a/b"] {
            assert!(text.parse::<Shard>().is_err(), "{text}");
        }
    }
}
