//! A memory operand, which can be packed into a callback's single argument.

use super::registers::{FS_BASE, GS_BASE, RBP, RIP, RSP, Register};

/// The bits of a REX prefix that extend the base and the index register.
const REX_B: u8 = 1;
const REX_X: u8 = 2;

/// Stands for a register that the operand does not use.
const NO_REGISTER: Register = 31;

/// `segment + base + (index << scale) + displacement`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemoryOperand {
    /// With [`RIP`], the instruction's own address: the displacement includes its length.
    pub base: Register,
    pub index: Register,
    pub scale: u8,
    pub displacement: i32,
    pub segment: Segment,
    /// Whether the sum is truncated to 32 bits, before the segment base is added.
    pub is_32_bit: bool,
}

/// The segments that have a base in 64-bit mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Segment {
    #[default]
    Flat,
    Fs,
    Gs,
}

impl MemoryOperand {
    /// The number of bits that [`Self::pack`] fills.
    pub(crate) const BITS: u32 = 47;

    /// Decodes the `bytes` from the ModR/M byte on. `rex` is the REX prefix or 0. Returns `None`
    /// for a register operand, or if `bytes` is truncated.
    pub(crate) fn decode(bytes: &[u8], rex: u8, instruction_len: usize) -> Option<Self> {
        let (&modrm, mut rest) = bytes.split_first()?;
        let mode = modrm >> 6;
        if mode == 3 {
            return None;
        }
        let mut base = modrm & 7;
        let mut index = NO_REGISTER;
        let mut scale = 0;
        let has_sib = base == RSP;
        if has_sib {
            let sib = *rest.split_off_first()?;
            base = sib & 7;
            scale = sib >> 6;
            index = match sib >> 3 & 7 | (rex & REX_X) << 2 {
                RSP => NO_REGISTER,
                index => index,
            };
        }
        let has_no_base = mode == 0 && base == RBP;
        let mut displacement = match mode {
            1 => i32::from(*rest.first()? as i8),
            0 if !has_no_base => 0,
            _ => i32::from_le_bytes(*rest.first_chunk()?),
        };
        let base = match (has_no_base, has_sib) {
            (false, _) => base | (rex & REX_B) << 3,
            (true, true) => NO_REGISTER,
            (true, false) => {
                displacement = displacement.wrapping_add(instruction_len as i32);
                RIP
            }
        };
        Some(Self {
            base,
            index,
            scale,
            displacement,
            segment: Segment::Flat,
            is_32_bit: false,
        })
    }

    /// Computes the virtual address from the registers that `read` returns.
    pub(crate) fn compute_address(self, mut read: impl FnMut(Register) -> u64) -> u64 {
        let mut get_value = |register| {
            if register == NO_REGISTER {
                0
            } else {
                read(register)
            }
        };
        let sum = (get_value(self.base).wrapping_add(get_value(self.index) << self.scale))
            .wrapping_add_signed(self.displacement.into());
        let segment = match self.segment {
            Segment::Flat => NO_REGISTER,
            Segment::Fs => FS_BASE,
            Segment::Gs => GS_BASE,
        };
        get_value(segment).wrapping_add(if self.is_32_bit {
            sum & 0xffff_ffff
        } else {
            sum
        })
    }

    /// Packs the operand into the low [`Self::BITS`] bits of a word.
    pub(crate) fn pack(self) -> u64 {
        u64::from(self.displacement as u32)
            | u64::from(self.base) << 32
            | u64::from(self.index) << 37
            | u64::from(self.scale) << 42
            | (self.segment as u64) << 44
            | u64::from(self.is_32_bit) << 46
    }

    pub(crate) fn unpack(bits: u64) -> Self {
        let get_field = |shift: u32, width: u32| (bits >> shift & ((1 << width) - 1)) as u8;
        Self {
            displacement: bits as i32,
            base: get_field(32, 5),
            index: get_field(37, 5),
            scale: get_field(42, 2),
            segment: match get_field(44, 2) {
                1 => Segment::Fs,
                2 => Segment::Gs,
                _ => Segment::Flat,
            },
            is_32_bit: get_field(46, 1) != 0,
        }
    }
}
