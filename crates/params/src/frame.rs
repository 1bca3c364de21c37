//! The format of a frame, which holds one version of a parameter: 60 bytes of data, then the length,
//! the checksum and the lap number.

use core::ops::Deref;

use crc::{CRC_16_IBM_3740, Crc, NoTable};

pub(crate) const FRAME_SIZE: usize = 64;
const LENGTH_OFFSET: usize = ParameterValue::MAX_LEN;
const CHECKSUM_OFFSET: usize = LENGTH_OFFSET + 1;
/// The lap number is written last, and commits the frame.
pub(crate) const LAP_OFFSET: usize = FRAME_SIZE - 1;

/// The length byte of a frame that records a clear.
const CLEARED_LENGTH: u8 = 0xfe;

// For code that runs from RAM, a lookup table would take half of the technical note's 1 KB budget.
const CRC: Crc<u16, NoTable> = Crc::<u16, NoTable>::new(&CRC_16_IBM_3740);

/// The value of a parameter. It dereferences to a byte slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParameterValue {
    bytes: [u8; Self::MAX_LEN],
    len: u8,
}

impl ParameterValue {
    /// The maximum length of a value, in bytes.
    pub const MAX_LEN: usize = 60;
}

impl Deref for ParameterValue {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// A frame has an invalid checksum or length.
pub(crate) struct CorruptFrameError;

/// Encodes a frame without its lap number. The `value` is `None` for a clear, and must not be longer
/// than [`ParameterValue::MAX_LEN`].
pub(crate) fn encode_frame(id: u8, value: Option<&[u8]>) -> [u8; LAP_OFFSET] {
    let data = value.unwrap_or_default();
    let length_byte = value.map_or(CLEARED_LENGTH, |data| data.len() as u8);
    let mut frame = [0xff; LAP_OFFSET];
    frame[..data.len()].copy_from_slice(data);
    frame[LENGTH_OFFSET] = length_byte;
    frame[CHECKSUM_OFFSET..].copy_from_slice(&compute_checksum(id, length_byte, data));
    frame
}

/// Returns the value in `frame`, or `None` if the frame records a clear. Fails if its length is
/// invalid, or its checksum does not match for parameter `id`.
pub(crate) fn decode_frame(
    id: u8,
    frame: &[u8; FRAME_SIZE],
) -> Result<Option<ParameterValue>, CorruptFrameError> {
    let length_byte = frame[LENGTH_OFFSET];
    let is_cleared = length_byte == CLEARED_LENGTH;
    let len = if is_cleared { 0 } else { length_byte };
    let data = frame[..LENGTH_OFFSET]
        .get(..usize::from(len))
        .ok_or(CorruptFrameError)?;
    if frame[CHECKSUM_OFFSET..LAP_OFFSET] != compute_checksum(id, length_byte, data) {
        return Err(CorruptFrameError);
    }
    let mut bytes = [0; ParameterValue::MAX_LEN];
    bytes[..data.len()].copy_from_slice(data);
    Ok((!is_cleared).then_some(ParameterValue { bytes, len }))
}

/// Returns a frame's little-endian CRC-16. It covers `id`, so that after a change of the parameter
/// table no frame is valid for another parameter.
fn compute_checksum(id: u8, length_byte: u8, data: &[u8]) -> [u8; 2] {
    let mut digest = CRC.digest();
    digest.update(&[id, length_byte]);
    digest.update(data);
    digest.finalize().to_le_bytes()
}
