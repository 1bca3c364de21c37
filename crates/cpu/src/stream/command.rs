//! The messages outside the event stream: the engine's commands, and the plugin's requests.

use pcmdimm_units::Time;

/// Permission for one vCPU to run, and to log one batch of events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The vCPU.
    pub vcpu: u8,
    /// Which of its two buffers receives the batch.
    pub buffer_index: u8,
    /// The batch ends at the first block boundary after this many words.
    pub word_budget: u32,
    /// Two vCPUs contend for a line if they access it within this many words of the stream. It is 0
    /// while no other vCPU is running.
    pub conflict_window: u32,
    /// Whether the vCPU continues from a synchronization point or a halt.
    pub is_resumption: bool,
}

/// A command of the engine. The plugin executes commands in order, each at a given time of the
/// guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PluginCommand {
    /// Runs a vCPU.
    Run(Grant),
    /// Runs the timers that are due and raises pending interrupts, and then writes a
    /// [`PluginReport`].
    RaiseInterrupts,
    /// Like `RaiseInterrupts`, after the host has served a device other than the disk.
    WaitForHost,
    /// Lets time pass at the host's rate until a timer or an interrupt, and then writes a
    /// [`PluginReport`].
    Idle,
}

impl PluginCommand {
    /// Packs the command into two words for the control block: its kind with a grant's small
    /// fields, and then a grant's two counts.
    pub(super) fn encode(self) -> [u64; 2] {
        match self {
            Self::Run(grant) => {
                let bytes = [
                    0,
                    grant.vcpu,
                    grant.buffer_index,
                    grant.is_resumption.into(),
                ];
                let counts = u64::from(grant.conflict_window) << 32 | u64::from(grant.word_budget);
                [u32::from_le_bytes(bytes).into(), counts]
            }
            Self::RaiseInterrupts => [1, 0],
            Self::WaitForHost => [2, 0],
            Self::Idle => [3, 0],
        }
    }

    /// The inverse of `encode`. An unknown kind gives `Idle`.
    pub(super) fn decode([bytes, counts]: [u64; 2]) -> Self {
        match bytes.to_le_bytes() {
            [0, vcpu, buffer_index, is_resumption, ..] => Self::Run(Grant {
                vcpu,
                buffer_index,
                word_budget: counts as u32,
                conflict_window: (counts >> 32) as u32,
                is_resumption: is_resumption != 0,
            }),
            [1, ..] => Self::RaiseInterrupts,
            [2, ..] => Self::WaitForHost,
            _ => Self::Idle,
        }
    }
}

/// The state of QEMU after a command or a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PluginReport {
    /// The guest's clock.
    pub time: Time,
    /// When the next timer expires, or `Time::MAX`.
    pub next_timer: Time,
    /// A bit for each halted vCPU that has received an interrupt since the previous report.
    pub woken_mask: u64,
}

/// A request of the plugin. The engine replies once it can simulate no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PluginRequest {
    /// Logging starts, in a guest with this many bytes of RAM. The reply is the module's time.
    Start(u64),
    /// Logging has ended. The reply is the time at which the caches have been written back.
    End,
    /// With timing off: completes all transfers of the published events.
    Drain,
    /// The reply has a bit for each poisoned line of the 4 KiB at this offset into far memory.
    ProbePoison(u64),
    /// The guest has loaded the poisoned line at this offset, and cannot take a machine check.
    StopAtPoison(u64),
    /// The exchange area holds a guest command. The reply is 1 if logging is to start.
    GuestCommand,
}

impl PluginRequest {
    /// Packs the request into two words for the control block: its kind and its argument.
    pub(super) fn encode(self) -> [u64; 2] {
        match self {
            Self::Start(ram_size) => [0, ram_size],
            Self::End => [1, 0],
            Self::Drain => [2, 0],
            Self::ProbePoison(page) => [3, page],
            Self::StopAtPoison(line) => [4, line],
            Self::GuestCommand => [5, 0],
        }
    }

    /// The inverse of `encode`. An unknown `kind` gives `Drain`.
    pub(super) fn decode([kind, argument]: [u64; 2]) -> Self {
        match kind {
            0 => Self::Start(argument),
            1 => Self::End,
            3 => Self::ProbePoison(argument),
            4 => Self::StopAtPoison(argument),
            5 => Self::GuestCommand,
            _ => Self::Drain,
        }
    }
}
