//! Executes the commands that a guest sends, and keeps the CPU's counters in the device's phase.

use pcmdimm_cpu::stream::exchange::MAX_REPLY_LEN;
use pcmdimm_device::{Device, Statistics};

use super::Simulation;
use crate::control::{ControlCommand, ControlReply};
use crate::memory::cpu_counters::CpuCounters;
use crate::memory::state::lock;

impl Simulation {
    /// Executes the guest's pending command and stores the reply. Returns whether the command has
    /// ended a fast-forward, by resetting the statistics.
    ///
    /// `pcmdimm ctl` sends JSON, and pcmdimm.h sends plain text.
    pub(super) fn serve_guest_command(&mut self, device: &mut Device) -> bool {
        let reset_count = device.reset_count();
        let text = self.memory_state.stream.control().get_exchange();
        let reply = if text == b"figures" {
            self.encode_metrics(device)
        } else if text == b"reset" {
            self.execute_and_acknowledge(&ControlCommand::ResetStatistics, device)
        } else if let Some(name) = text.strip_prefix(b"phase ") {
            let name = String::from_utf8_lossy(name).into();
            self.execute_and_acknowledge(&ControlCommand::Phase { name }, device)
        } else {
            self.execute_json_command(&text, device)
        };
        self.memory_state.stream.control().set_exchange(&reply);
        device.reset_count() != reset_count && self.memory_state.is_fast_forwarding()
    }

    /// Parses and executes the command `json`, and returns the encoded reply or error.
    fn execute_json_command(&mut self, json: &[u8], device: &mut Device) -> Vec<u8> {
        let encode =
            |reply: Result<ControlReply, String>| serde_json::to_vec(&reply).unwrap_or_default();
        let command = ControlCommand::parse(json);
        let reply = encode(command.and_then(|command| self.execute_command(&command, device)));
        if reply.len() > MAX_REPLY_LEN {
            let message = format!("the reply exceeds {MAX_REPLY_LEN} bytes; run ctl on the host");
            return encode(Err(message));
        }
        reply
    }

    /// Executes a command of pcmdimm.h. The reply is `done`, or empty if the command failed.
    fn execute_and_acknowledge(
        &mut self,
        command: &ControlCommand,
        device: &mut Device,
    ) -> Vec<u8> {
        self.execute_command(command, device)
            .map_or(Vec::new(), |_| b"done".into())
    }

    /// Executes a control command that the guest sent. The error is the message for the guest.
    fn execute_command(
        &mut self,
        command: &ControlCommand,
        device: &mut Device,
    ) -> Result<ControlReply, String> {
        let reply = match command {
            ControlCommand::PowerCut => {
                let remedy = "use `run --power-cut`, or ctl on the host";
                return Err(format!("a guest cannot cut its own power; {remedy}"));
            }
            ControlCommand::Statistics => {
                let statistics = self.collect_statistics(device);
                ControlReply::new(&statistics, statistics.summary())
            }
            _ => command
                .apply_to(device)
                .map_err(|error| error.to_string())?,
        };
        self.sync_with_phases(device);
        Ok(reply)
    }

    /// Returns the device's current statistics, with the `cpu` sections.
    fn collect_statistics(&self, device: &mut Device) -> Statistics {
        let mut statistics = device.statistics();
        let emulator = statistics.document_mut().emulator.get_or_insert_default();
        emulator.timing = Some(self.memory_state.setup.is_timed());
        if self.memory_state.is_fast_forwarding() {
            statistics.mark_unmeasured();
        }
        self.memory_state.add_statistics(&mut statistics);
        statistics
    }

    /// Encodes `struct pcmdimm_figures` of pcmdimm.h. An unavailable metric is 0.
    fn encode_metrics(&self, device: &mut Device) -> Vec<u8> {
        let statistics = self.collect_statistics(device);
        let document = statistics.document();
        let model = statistics.model();
        let cpu = document.cpu.unwrap_or_default().counts;
        let if_timed = |value: f64| if document.is_timed() { value as u64 } else { 0 };
        let metrics = [
            if_timed(model.elapsed_ns),
            cpu.far_stalled_ns,
            model.requests.read.bytes,
            model.requests.write.bytes,
            model.media.bytes_read,
            model.media.bytes_written,
            cpu.flushes,
            cpu.fences,
            if_timed(model.energy_pj.total),
        ];
        let available = metrics.map(|value| if document.run.is_measured { value } else { 0 });
        available.into_iter().flat_map(u64::to_le_bytes).collect()
    }

    /// Applies any reset or phase change of `device` to the CPU and hotspot counters.
    #[inline]
    pub(super) fn sync_with_phases(&mut self, device: &Device) {
        let (reset_count, phase) = device.statistics_epoch();
        if self.reset_count == reset_count && self.phase == phase {
            return;
        }
        let mut cpu_counters = lock(&self.memory_state.cpu_counters);
        let mut hotspot_counters = lock(&self.memory_state.hotspot_counters);
        if self.reset_count == reset_count {
            cpu_counters.start_phase(phase);
        } else {
            *cpu_counters = CpuCounters::starting_at(cpu_counters.current, phase);
            hotspot_counters.reset();
        }
        self.observer.borrow_mut().phase_tag = hotspot_counters.start_phase(phase);
        self.reset_count = reset_count;
        self.phase = phase;
    }
}
