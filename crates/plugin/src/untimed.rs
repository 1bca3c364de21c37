//! Logging with timing off: vCPUs run freely, and append to one batch under a lock.

use std::sync::Mutex;
use std::time::Duration;

use pcmdimm_cpu::stream::{EndReason, EventHeader, Opcode, PluginCommand, PluginReport};
use pcmdimm_units::Time;

use crate::link::EngineLink;
use crate::sync::lock;
use crate::writer::EventWriter;

static LOG: Mutex<UntimedLog> = Mutex::new(UntimedLog {
    writer: EventWriter::new(),
    vcpu: None,
});

struct UntimedLog {
    writer: EventWriter,
    /// The vCPU of the batch's latest event.
    vcpu: Option<u8>,
}

/// Calls `append` to log events of `vcpu`, and waits for a grant first if no batch is open. The
/// lock ensures that the line data that `append` copies is newer than any in earlier events.
#[inline]
pub(crate) fn log_events(link: &EngineLink, vcpu: u8, append: impl FnOnce(&mut EventWriter)) {
    let log = &mut *lock(&LOG);
    while !log.writer.is_open() {
        if let Some((PluginCommand::Run(grant), _)) = link.wait_for_command(Duration::from_secs(1))
        {
            log.writer.begin_batch(link, grant);
            log.vcpu = None;
        }
    }
    if log.vcpu.replace(vcpu) != Some(vcpu) {
        log.writer.push(
            EventHeader::new(Opcode::SwitchVcpu).with_slot(vcpu.into()),
            [],
        );
    }
    append(&mut log.writer);
    if log.writer.is_budget_exhausted() {
        end_batch(link, &mut log.writer);
    }
}

/// Lets the engine simulate all events so far.
pub(crate) fn publish_events(link: &EngineLink) {
    let writer = &mut lock(&LOG).writer;
    if writer.published_position != writer.position() {
        writer.publish_events();
        link.wake_engine();
    }
}

/// Ends the open batch, if there is one.
pub(crate) fn close_batch(link: &EngineLink) {
    let writer = &mut lock(&LOG).writer;
    if writer.is_open() {
        end_batch(link, writer);
    }
}

/// Ends the batch of `writer` as having used its budget, with an empty report.
fn end_batch(link: &EngineLink, writer: &mut EventWriter) {
    let report = PluginReport {
        time: Time::ZERO,
        next_timer: Time::MAX,
        woken_mask: 0,
    };
    writer.end_batch(link, EndReason::Budget, None, report);
}
