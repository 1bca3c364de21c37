//! The control block at the start of the shared memory. Each word has one writer.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use pcmdimm_units::Time;

use super::exchange::MAX_REPLY_LEN;
use super::{BUFFERS_PER_VCPU, MAX_VCPUS, PluginCommand, PluginReport, PluginRequest, PluginSetup};

/// Changes with the layout, so that a plugin of another build rejects the memory.
const SIGNATURE: u64 = u64::from_le_bytes(*b"pcmstrm1");
/// More than the grants of all vCPUs, cancelled ones included.
const COMMAND_CAPACITY: usize = 8 * MAX_VCPUS;

/// A value that is aligned to a host cache line, to avoid false sharing.
#[repr(C, align(64))]
pub struct Padded<T>(pub T);

/// A message of `N` words, with the counter that publishes it.
#[repr(C, align(64))]
struct Mailbox<const N: usize> {
    counter: AtomicU64,
    words: [AtomicU64; N],
}

impl<const N: usize> Mailbox<N> {
    #[inline]
    fn store_words(&self, values: [u64; N]) {
        for (word, value) in self.words.iter().zip(values) {
            word.store(value, Relaxed);
        }
    }

    #[inline]
    fn load_words(&self) -> [u64; N] {
        self.words.each_ref().map(|word| word.load(Acquire))
    }
}

/// The commands, requests and flags that the engine and the plugin exchange. It starts as zeros,
/// and is valid with any bit pattern.
#[repr(C)]
pub struct ControlBlock {
    signature: AtomicU64,
    setup: [AtomicU64; PluginSetup::WORD_COUNT],
    /// Changes when more lines may be poisoned than earlier probes found. It is 0 while none can
    /// be.
    pub poison_generation: AtomicU64,
    /// The ID of the thread outside QEMU that serves the guest's streams, or 0.
    pub host_thread_id: AtomicU64,
    /// How long the plugin spins for the engine before it sleeps, in nanoseconds.
    pub spin_ns: AtomicU64,
    /// The length in bytes of the list of object files.
    pub object_list_len: AtomicU64,
    /// 1 while the engine needs a byte on its pipe to wake. The waker clears it.
    pub is_engine_asleep: Padded<AtomicU32>,
    /// A futex that is 1 while a thread of the plugin waits for a command or a reply.
    pub is_plugin_asleep: Padded<AtomicU32>,
    /// A ring. Each entry has the sequence number plus 1, the time, and the encoded command.
    commands: [Mailbox<3>; COMMAND_CAPACITY],
    /// The count of executed commands, and the latest report.
    progress: Mailbox<3>,
    /// The count of requests, and the latest request.
    request: Mailbox<2>,
    /// The count of replies, and the latest reply.
    reply: Mailbox<1>,
    published_lens: [[Padded<AtomicU64>; BUFFERS_PER_VCPU]; MAX_VCPUS],
    exchange_len: AtomicU64,
    exchange: [AtomicU8; MAX_REPLY_LEN],
}

impl ControlBlock {
    /// Publishes the plugin's settings.
    pub fn set_setup(&self, setup: PluginSetup) {
        for (word, value) in self.setup.iter().zip(setup.to_words()) {
            word.store(value, Relaxed);
        }
        self.signature.store(SIGNATURE, Release);
    }

    /// Returns the plugin's settings, unless the memory has another layout.
    pub fn get_setup(&self) -> Option<PluginSetup> {
        let mut words = self.setup.iter().map(|word| word.load(Relaxed));
        (self.signature.load(Acquire) == SIGNATURE)
            .then(|| PluginSetup::from_words(|| words.next().unwrap_or(0)))
    }

    /// Issues `command` with the number `sequence`, to be executed at the guest's `time`.
    #[inline]
    pub fn set_command(&self, sequence: u64, command: PluginCommand, time: Time) {
        let entry = &self.commands[sequence as usize % COMMAND_CAPACITY];
        let [first, second] = command.encode();
        entry.store_words([time.ticks(), first, second]);
        entry.counter.store(sequence + 1, Release);
    }

    /// Returns the command with the number `sequence` and its time, if it has been issued.
    #[inline]
    pub fn get_command(&self, sequence: u64) -> Option<(PluginCommand, Time)> {
        let entry = &self.commands[sequence as usize % COMMAND_CAPACITY];
        (entry.counter.load(Acquire) == sequence + 1).then(|| {
            let [ticks, first, second] = entry.load_words();
            (
                PluginCommand::decode([first, second]),
                Time::from_ticks(ticks),
            )
        })
    }

    /// How many commands the plugin has executed or cancelled.
    #[inline]
    pub fn executed_count(&self) -> u64 {
        self.progress.counter.load(Acquire)
    }

    /// Sets [`Self::executed_count`], which also publishes the report.
    #[inline]
    pub fn set_executed_count(&self, count: u64) {
        self.progress.counter.store(count, Release);
    }

    /// Returns the report of the latest command that has one.
    pub fn get_report(&self) -> PluginReport {
        let [time, next_timer, woken_mask] = self.progress.load_words();
        PluginReport {
            time: Time::from_ticks(time),
            next_timer: Time::from_ticks(next_timer),
            woken_mask,
        }
    }

    /// Stores the `report` of a command, before the command counts as executed.
    pub fn set_report(&self, report: PluginReport) {
        self.progress.store_words([
            report.time.ticks(),
            report.next_timer.ticks(),
            report.woken_mask,
        ]);
    }

    /// Sends `request`. The previous one must have its reply.
    pub fn set_request(&self, request: PluginRequest) {
        self.request.store_words(request.encode());
        self.request.counter.fetch_add(1, Release);
    }

    /// Returns the request that has no reply yet, with its number.
    #[inline]
    pub fn get_pending_request(&self) -> Option<(u64, PluginRequest)> {
        let number = self.request.counter.load(Acquire);
        let words = self.request.load_words();
        (number != self.reply.counter.load(Relaxed)).then(|| (number, PluginRequest::decode(words)))
    }

    /// Replies with `value` to the request with this `number`.
    pub fn set_reply(&self, number: u64, value: u64) {
        self.reply.store_words([value]);
        self.reply.counter.store(number, Release);
    }

    /// Returns the reply to the latest request, if it has one.
    #[inline]
    pub fn get_reply(&self) -> Option<u64> {
        let number = self.reply.counter.load(Acquire);
        let [value] = self.reply.load_words();
        (number == self.request.counter.load(Relaxed)).then_some(value)
    }

    /// Returns the counter of the words that the engine may read in the event buffer `buffer_index`
    /// of `vcpu`. The engine zeroes it before it lets the vCPU fill that buffer.
    #[inline]
    pub fn get_published_len(&self, vcpu: u8, buffer_index: u8) -> &AtomicU64 {
        &self.published_lens[usize::from(vcpu)][usize::from(buffer_index)].0
    }

    /// Stores `text`, a guest command or its reply, in the area that the plugin and the engine
    /// share for those. It is truncated to [`MAX_REPLY_LEN`] bytes.
    pub fn set_exchange(&self, text: &[u8]) {
        for (cell, &byte) in self.exchange.iter().zip(text) {
            cell.store(byte, Relaxed);
        }
        self.exchange_len.store(text.len() as u64, Relaxed);
    }

    /// Returns the text of the latest [`Self::set_exchange`].
    pub fn get_exchange(&self) -> Vec<u8> {
        let len = self.exchange_len.load(Relaxed) as usize;
        self.exchange
            .iter()
            .take(len)
            .map(|byte| byte.load(Relaxed))
            .collect()
    }
}
