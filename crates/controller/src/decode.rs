//! The decode table: maps an address to its region, and enforces access privileges.

use std::ops::Range;

use crate::{Config, SubmitError};

/// A part of the module's address space. The regions follow each other in this order, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// Byte-addressable persistent memory.
    Far,
    /// Mass storage.
    Block,
    /// The firmware's region. Only privileged requests may access it.
    Bios,
    /// The trusted platform module's region. Only privileged requests may access it.
    Tpm,
    /// Near memory that is addressed directly. It is volatile.
    Scratchpad,
}

const REGIONS: [Region; 5] = [
    Region::Far,
    Region::Block,
    Region::Bios,
    Region::Tpm,
    Region::Scratchpad,
];

#[derive(Clone, Debug)]
pub(crate) struct DecodeTable {
    region_ends: [u64; REGIONS.len()],
}

impl DecodeTable {
    pub(crate) fn new(config: &Config) -> Self {
        let sizes = [
            config.far.size,
            config.block.size,
            config.bios.size,
            config.tpm.size,
            config.near.scratchpad_size,
        ];
        let mut end = 0;
        Self {
            region_ends: sizes.map(|size| {
                end += size.bytes();
                end
            }),
        }
    }

    pub(crate) fn region_range(&self, region: Region) -> Range<u64> {
        let index = region as usize;
        let start = index
            .checked_sub(1)
            .map_or(0, |previous| self.region_ends[previous]);
        start..self.region_ends[index]
    }

    /// Returns the region that contains all `len` bytes from `address`. Fails if there is none, or
    /// if it is the BIOS or TPM region and `is_privileged` is false.
    #[inline]
    pub(crate) fn find_region(
        &self,
        address: u64,
        len: u64,
        is_privileged: bool,
    ) -> Result<Region, SubmitError> {
        let region = self
            .region_ends
            .iter()
            .position(|&end| address < end)
            .filter(|&index| len <= self.region_ends[index] - address)
            .map(|index| REGIONS[index]);
        match region {
            Some(Region::Bios | Region::Tpm) if !is_privileged => {
                Err(SubmitError::PrivilegedRegion { address })
            }
            Some(region) => Ok(region),
            None => Err(SubmitError::OutOfRange { address, len }),
        }
    }
}
