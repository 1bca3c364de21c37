//! The ring of frames that holds one parameter, and the search for its newest frame.
//!
//! A frame's last byte is its *lap number*, which counts the passes through the ring. The frames from
//! the first to the newest have the same lap number and the rest have another, so a binary search
//! finds the boundary. Lap numbers are compared only for equality. So their wraparound is harmless,
//! and a lap byte torn by a power cut reads as either committed or uncommitted, which are both valid.

use embedded_storage::ReadStorage;

use crate::frame::{FRAME_SIZE, LAP_OFFSET};

/// The lap number of a frame that was never written.
const UNUSED_LAP: u8 = 0xff;

/// One entry of a store's table: an ID, and the number of frames that share its wear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameter {
    id: u8,
    frame_count: u16,
}

impl Parameter {
    /// The minimum frame count. One frame retains the old value while the new one is written.
    pub const MIN_FRAMES: u16 = 2;
    /// The maximum frame count.
    pub const MAX_FRAMES: u16 = 1024;

    /// Creates a parameter with the maximum frame count.
    pub const fn new(id: u8) -> Self {
        Self {
            id,
            frame_count: Self::MAX_FRAMES,
        }
    }

    /// Sets the frame count, which trades endurance for space. Each frame takes 64 bytes.
    #[must_use]
    pub const fn with_frame_count(self, frame_count: u16) -> Self {
        Self {
            frame_count,
            ..self
        }
    }

    /// Returns the ID.
    pub const fn id(self) -> u8 {
        self.id
    }

    /// Returns the number of frames.
    pub const fn frame_count(self) -> u16 {
        self.frame_count
    }

    /// Returns how many updates the parameter survives on cells that endure `endurance` writes.
    pub const fn max_updates(self, endurance: u32) -> u64 {
        self.frame_count as u64 * endurance as u64
    }

    /// Returns the size of the parameter's ring in bytes.
    pub(crate) const fn ring_size(self) -> usize {
        self.frame_count as usize * FRAME_SIZE
    }
}

/// A frame's index in its ring, and its lap number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FramePosition {
    pub index: u16,
    pub lap: u8,
}

/// The state that the store holds in RAM for one parameter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameRing {
    pub parameter: Parameter,
    pub start_address: u32,
    /// `None` if no frame was ever committed.
    pub newest: Option<FramePosition>,
}

impl FrameRing {
    pub(crate) fn frame_address(&self, index: u16) -> u32 {
        self.start_address + u32::from(index) * FRAME_SIZE as u32
    }

    /// Returns the position of the frame that the next write uses. After the ring's last frame,
    /// that is frame 0 with the next lap number.
    pub(crate) fn next_position(&self) -> FramePosition {
        let Some(FramePosition { index, lap }) = self.newest else {
            return FramePosition { index: 0, lap: 0 };
        };
        if index + 1 < self.parameter.frame_count {
            FramePosition {
                index: index + 1,
                lap,
            }
        } else {
            FramePosition {
                index: 0,
                lap: (lap + 1) % UNUSED_LAP,
            }
        }
    }

    /// Finds the newest committed frame in `storage`, by binary search on the lap numbers. Returns
    /// `None` if no frame was ever committed.
    pub(crate) fn find_newest<S: ReadStorage>(
        &self,
        storage: &mut S,
    ) -> Result<Option<FramePosition>, S::Error> {
        let mut read_lap = |index| {
            let mut lap = [0];
            storage.read(self.frame_address(index) + LAP_OFFSET as u32, &mut lap)?;
            Ok(lap[0])
        };
        let last_index = self.parameter.frame_count - 1;
        let lap = read_lap(0)?;
        if lap == UNUSED_LAP {
            // Either the ring is new, or the power failed in the first write of a lap.
            let lap = read_lap(last_index)?;
            return Ok((lap != UNUSED_LAP).then_some(FramePosition {
                index: last_index,
                lap,
            }));
        }
        let mut low = 0;
        let mut high = last_index;
        while low < high {
            let middle = (low + high).div_ceil(2);
            if read_lap(middle)? == lap {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        Ok(Some(FramePosition { index: low, lap }))
    }
}
