//! Stands in for `crc32fast` while fuzzing, and gives everything the same checksum.
//!
//! A mutated image then reaches the parsers behind the checksums, as a crafted image would.

pub fn hash(_: &[u8]) -> u32 {
    1
}

#[derive(Clone, Debug, Default)]
pub struct Hasher;

impl Hasher {
    pub fn new() -> Self {
        Self
    }

    pub fn update(&mut self, _: &[u8]) {}

    pub fn combine(&mut self, _: &Self) {}

    pub fn reset(&mut self) {}

    pub fn finalize(self) -> u32 {
        hash(&[])
    }
}
