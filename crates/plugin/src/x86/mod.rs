//! The instruction encoding, the registers and the page tables of x86-64.

pub(crate) mod analyze;
pub(crate) mod decode;
pub(crate) mod operand;
pub(crate) mod paging;
pub(crate) mod registers;
