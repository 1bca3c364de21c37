//! How the chips are arranged in channels, and the controller's policies for them.

use pcmdimm_units::Size;

use crate::scheduler::SchedulerConfig;
use crate::{ConfigError, MediaConfig, PersistenceDomain, TranslationConfig};

/// The parameters of [`Media`](crate::Media) that are not properties of the chips.
#[derive(Clone, Debug, PartialEq)]
pub struct MediaLayout {
    /// The address range that is divided among the partitions. The mapping repeats above it.
    pub partition_span: Size,
    /// The number of independent channels.
    pub channel_count: u32,
    /// The number of consecutive bytes that map to the same channel.
    pub interleave: Size,
    /// How each bank orders its queue.
    pub scheduler: SchedulerConfig,
    /// The cache of the indirection table.
    pub translation: TranslationConfig,
    /// Where writes become durable.
    pub persistence_domain: PersistenceDomain,
}

impl MediaLayout {
    /// Creates a layout with one channel of `capacity` and the default policies.
    pub fn new(capacity: Size) -> Self {
        Self {
            partition_span: capacity,
            channel_count: 1,
            interleave: Size::kib(4),
            scheduler: SchedulerConfig::default(),
            translation: TranslationConfig::default(),
            persistence_domain: PersistenceDomain::default(),
        }
    }

    /// Checks that each value is in range for the chips that `config` describes.
    pub fn validate(&self, config: &MediaConfig) -> Result<(), ConfigError> {
        ConfigError::check_range("channels", self.channel_count, 1..=32)?;
        let sizes = config.buffer_width..=Size::gib(1);
        ConfigError::check_power_of_two("link.interleave", self.interleave, sizes)?;
        self.scheduler.validate()?;
        self.translation.validate()
    }

    /// Returns the mapping from addresses to channels.
    pub fn to_interleave(&self) -> Interleave {
        Interleave::new(self.channel_count.into(), self.interleave.bytes())
    }
}

/// Maps consecutive stripes of addresses to the channels in round-robin order.
#[derive(Clone, Copy, Debug)]
pub struct Interleave {
    channel_count: u64,
    stripe_shift: u32,
}

impl Interleave {
    /// Creates a mapping with stripes of `stripe_size` addresses, which must be a power of two.
    pub fn new(channel_count: u64, stripe_size: u64) -> Self {
        Self {
            channel_count: channel_count.max(1),
            stripe_shift: stripe_size.max(1).ilog2(),
        }
    }

    /// Returns the channel of `address`, and the local address within that channel.
    #[inline]
    pub fn split_address(self, address: u64) -> (usize, u64) {
        if self.channel_count == 1 {
            return (0, address);
        }
        let stripe = address >> self.stripe_shift;
        let offset = address - (stripe << self.stripe_shift);
        let local_address = ((stripe / self.channel_count) << self.stripe_shift) + offset;
        ((stripe % self.channel_count) as usize, local_address)
    }

    /// The inverse of [`split_address`](Self::split_address).
    #[inline]
    pub fn join_address(self, channel: usize, local_address: u64) -> u64 {
        let local_stripe = local_address >> self.stripe_shift;
        let offset = local_address - (local_stripe << self.stripe_shift);
        ((local_stripe * self.channel_count + channel as u64) << self.stripe_shift) + offset
    }

    /// Yields each channel that `len` bytes at `address` overlap, with its number of those bytes.
    #[inline]
    pub fn bytes_per_channel(self, address: u64, len: u64) -> impl Iterator<Item = (usize, u64)> {
        let Self {
            channel_count,
            stripe_shift,
        } = self;
        let end = address + len;
        let first_stripe = address >> stripe_shift;
        let stripe_count = ((end.max(address + 1) - 1) >> stripe_shift) - first_stripe + 1;
        let overlap_count = stripe_count.min(channel_count);
        let count_bytes_below = move |limit: u64, channel: u64| {
            let period = channel_count << stripe_shift;
            let remainder = (limit % period).saturating_sub(channel << stripe_shift);
            ((limit / period) << stripe_shift) + remainder.min(1 << stripe_shift)
        };
        (first_stripe..first_stripe + overlap_count).map(move |stripe| {
            // The two special cases avoid divisions.
            let channel = if channel_count == 1 {
                0
            } else {
                stripe % channel_count
            };
            let byte_count = if overlap_count == 1 {
                len
            } else {
                count_bytes_below(end, channel) - count_bytes_below(address, channel)
            };
            (channel as usize, byte_count)
        })
    }
}
