//! The numbering of the wear leveler's blocks, which keeps each block within one channel.

use pcmdimm_media::Interleave;
use pcmdimm_units::LINE_SIZE;

use crate::Config;

/// Converts between addresses and block numbers, for logical and physical blocks alike.
///
/// If the block size is at most `link.interleave`, a block's number is its address divided by the
/// block size. A larger block consists of consecutive bytes of one channel, and consecutive block
/// numbers rotate through the channels.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockLayout {
    /// The number of channels that are leveled separately.
    pub channel_count: u64,
    block_shift: u32,
    address_interleave: Interleave,
    block_interleave: Interleave,
    /// The number of consecutive block numbers that belong to the same channel.
    blocks_per_stripe: u64,
    /// The size of the parts of a block that have consecutive addresses.
    pub chunk_size: u64,
}

impl BlockLayout {
    /// Creates the layout for blocks of `block_size` bytes, a power of two, in `channel_count`
    /// separately leveled channels. With 1, the whole module is leveled as one channel.
    pub(crate) fn new(config: &Config, block_size: u64, channel_count: u64) -> Self {
        let stripe_size = if channel_count == 1 {
            block_size
        } else {
            config.link.interleave.bytes()
        };
        let blocks_per_stripe = (stripe_size / block_size).max(1);
        Self {
            channel_count,
            block_shift: block_size.ilog2(),
            address_interleave: Interleave::new(channel_count, stripe_size),
            block_interleave: Interleave::new(channel_count, blocks_per_stripe),
            blocks_per_stripe,
            chunk_size: block_size.min(stripe_size),
        }
    }

    #[inline(always)]
    pub(crate) fn block_size(&self) -> u64 {
        1 << self.block_shift
    }

    /// Returns the number of blocks that each channel needs for a total of `capacity` bytes.
    pub(crate) fn blocks_per_channel(&self, capacity: u64) -> u64 {
        capacity
            .div_ceil(self.block_size() * self.channel_count)
            .next_multiple_of(self.blocks_per_stripe)
    }

    /// Returns how many block numbers all channels span, with `blocks_per_channel` in each.
    pub(crate) fn total_block_count(&self, blocks_per_channel: u64) -> u64 {
        blocks_per_channel.next_multiple_of(self.blocks_per_stripe) * self.channel_count
    }

    /// Returns the block that contains `address`, and the byte offset within that block.
    #[inline(always)]
    pub(crate) fn split_address(&self, address: u64) -> (u64, u64) {
        let offset_mask = self.block_size() - 1;
        if self.chunk_size == self.block_size() {
            return (address >> self.block_shift, address & offset_mask);
        }
        let (channel, local_address) = self.address_interleave.split_address(address);
        let block = self.join_block(channel as u64, local_address >> self.block_shift);
        (block, local_address & offset_mask)
    }

    /// Returns the address of the byte at `offset` in `block`. It is the inverse of
    /// `split_address`.
    #[inline(always)]
    pub(crate) fn join_address(&self, block: u64, offset: u64) -> u64 {
        if self.chunk_size == self.block_size() {
            return block << self.block_shift | offset;
        }
        let (channel, index) = self.split_block(block);
        self.address_interleave
            .join_address(channel as usize, index << self.block_shift | offset)
    }

    /// Returns the channel of `block`, and the block's index within that channel.
    #[inline(always)]
    pub(crate) fn split_block(&self, block: u64) -> (u64, u64) {
        let (channel, index) = self.block_interleave.split_address(block);
        (channel as u64, index)
    }

    /// Returns the number of the block at `index` within `channel`. It is the inverse of
    /// `split_block`.
    #[inline(always)]
    pub(crate) fn join_block(&self, channel: u64, index: u64) -> u64 {
        self.block_interleave.join_address(channel as usize, index)
    }

    /// Returns the *column* of the line at `offset` in `block`. A column is the lines at one offset
    /// in all blocks of a channel. Blocks move whole, so a line never leaves its column.
    #[inline(always)]
    pub(crate) fn column_index(&self, block: u64, offset: u64) -> u64 {
        let (channel, _) = self.split_block(block);
        channel * (self.block_size() / LINE_SIZE) + offset / LINE_SIZE
    }
}
