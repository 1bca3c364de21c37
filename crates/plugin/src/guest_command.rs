//! Forwards a guest's command to the engine, and copies the reply back.

use std::cell::RefCell;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use pcmdimm_cpu::stream::PluginRequest;
use pcmdimm_cpu::stream::exchange::{MAX_COMMAND_LEN, REPLY_FLAG};

use crate::machine::Machine;
use crate::qemu::RegisterReader;
use crate::sync::lock;
use crate::x86::registers::{RDI, RSI};

const WORD_SIZE: u64 = 8;

static EXCHANGE_LOCK: Mutex<()> = Mutex::new(());

thread_local! {
    /// A command may come before logging starts, when no `Vcpu` exists.
    static REGISTERS: RefCell<RegisterReader> = RefCell::default();
}

/// Sends the command in the guest's buffer (address in `rdi`, size in `rsi`) to the engine, waits,
/// and overwrites it with the reply. Returns whether logging is to start; false if the buffer is
/// unaligned or unmapped. The calling callback must be able to read registers.
pub(crate) fn forward_command(machine: &Machine) -> bool {
    let buffer = REGISTERS.with_borrow_mut(|registers| registers.read(RDI));
    let buffer_size = REGISTERS.with_borrow_mut(|registers| registers.read(RSI));
    let paging = REGISTERS.with_borrow_mut(RegisterReader::read_paging_registers);
    let mut words = (0..buffer_size / WORD_SIZE).map_while(|index| {
        machine
            .memory
            .get_virtual_word(paging, buffer.checked_add(WORD_SIZE * index)?)
    });
    let Some(len_word) = words.next().filter(|_| buffer.is_multiple_of(WORD_SIZE)) else {
        return false;
    };
    let command_len = (len_word.load(Relaxed) as usize).min(MAX_COMMAND_LEN);
    let command = words
        .clone()
        .flat_map(|word| word.load(Relaxed).to_le_bytes());

    let _guard = lock(&EXCHANGE_LOCK);
    let link = &machine.link;
    link.control
        .set_exchange(&Vec::from_iter(command.take(command_len)));
    let starts_logging = link.send_request(PluginRequest::GuestCommand) != 0;
    let mut reply = link.control.get_exchange();
    len_word.store(REPLY_FLAG | reply.len() as u64, Relaxed);
    reply.resize(reply.len().next_multiple_of(WORD_SIZE as usize), 0);
    let (reply_words, _) = reply.as_chunks();
    for (bytes, word) in reply_words.iter().zip(words) {
        word.store(u64::from_le_bytes(*bytes), Relaxed);
    }
    starts_logging
}
