//! The commands that the banks execute, for logs and timing checkers.

use pcmdimm_units::Time;

use crate::MediaAddress;

/// The operation of a [`BankCommand`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommandKind {
    /// Senses a row (activate).
    ArrayRead,
    /// Programs a row (precharge).
    ArrayWrite,
    /// Assigns a row buffer to a row without sensing it, for a write that needs no old data.
    Allocate,
    /// Transfers bursts from a row buffer to the controller.
    Read,
    /// Transfers bursts from the controller to a row buffer.
    Write,
}

/// One command to one bank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BankCommand {
    /// The operation.
    pub kind: CommandKind,
    /// The index of the channel.
    pub channel: u32,
    /// The index of the bank within its channel.
    pub bank: u32,
    /// The address of the row's first byte.
    pub row: MediaAddress,
    /// The number of consecutive bursts; 0 for an array operation.
    pub bursts: u32,
    /// When the command is issued.
    pub start: Time,
    /// When the array operation ends, or the last burst has crossed the bus.
    pub end: Time,
}
