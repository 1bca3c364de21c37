//! The instructions by which a guest signals the plugin.

/// A long NOP that the plugin recognises, and that has no effect otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marker {
    /// From here on, accesses are timed, and stores are durable only once written back.
    Start,
    /// The command has ended: the CPU's cache is written back, or lost in a power cut.
    End,
    /// Puts the value of `rdi` into a recording. It does nothing otherwise.
    Note,
}

impl Marker {
    /// The length of the instruction.
    pub const LEN: usize = 7;

    /// The x86-64 machine code, `nopl 0x504d43NN(%rax)`.
    pub const fn machine_code(self) -> [u8; Self::LEN] {
        [0x0f, 0x1f, 0x80, self as u8 + 1, 0x43, 0x4d, 0x50]
    }

    /// The marker whose machine code is `code`, if any.
    pub fn from_machine_code(code: &[u8]) -> Option<Self> {
        [Self::Start, Self::End, Self::Note]
            .into_iter()
            .find(|marker| marker.machine_code() == code)
    }
}
