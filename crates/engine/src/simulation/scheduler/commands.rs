//! Issues the plugin's commands.

use std::sync::atomic::Ordering::Relaxed;

use pcmdimm_cpu::stream::{BUFFERS_PER_VCPU, Grant, PluginCommand};

use super::{IssuedGrant, VcpuScheduler};
use crate::dispatcher::Dispatcher;
use crate::simulation::budget::MAX_WORD_BUDGET;

/// A second grant is issued only if its word budget is at least this large.
const MIN_SECOND_BUDGET: u32 = 64;

impl VcpuScheduler {
    /// Tops up the grants of the vCPU `index`, each a permission to log one batch of events, to
    /// two, or to one if a deadline is near. After a synchronization point (`is_resumption`) it
    /// issues only one, since that batch often ends at the next such point.
    pub(super) fn issue_grants(
        &mut self,
        dispatcher: &Dispatcher,
        index: usize,
        is_resumption: bool,
    ) {
        let running_count = self.count_running_vcpus() as u32;
        let vcpu = &self.vcpus[index];
        let quantum = if running_count > 1 {
            vcpu.rate.get_quantum_budget(self.random.f64())
        } else {
            MAX_WORD_BUDGET
        };
        let deadline = self.next_timer.min(dispatcher.get_disk_lookahead());
        let total_budget = if self.is_timed() {
            vcpu.rate.get_deadline_budget(deadline - vcpu.time)
        } else {
            u32::MAX
        };
        let max_grant_count = if is_resumption { 1 } else { BUFFERS_PER_VCPU };
        while self.vcpus[index].grants.len() < max_grant_count {
            let previous = self.vcpus[index].grants.back().map(|issued| issued.grant);
            let budget = total_budget.saturating_sub(previous.map_or(0, |grant| grant.word_budget));
            if previous.is_some() && budget < MIN_SECOND_BUDGET {
                break;
            }
            let grant = Grant {
                vcpu: index as u8,
                buffer_index: previous.map_or(0, |grant| 1 - grant.buffer_index),
                word_budget: budget.clamp(1, quantum),
                conflict_window: if running_count > 1 {
                    BUFFERS_PER_VCPU as u32 * quantum * running_count
                } else {
                    0
                },
                is_resumption,
            };
            let control = self.context.memory_state.stream.control();
            control
                .get_published_len(grant.vcpu, grant.buffer_index)
                .store(0, Relaxed);
            self.vcpus[index].grants.push_back(IssuedGrant {
                grant,
                sequence: self.command_count,
            });
            self.issue_command(PluginCommand::Run(grant));
        }
    }

    /// Publishes `command` with the guest's current time, and wakes the plugin.
    pub(super) fn issue_command(&mut self, command: PluginCommand) {
        let stream = &self.context.memory_state.stream;
        stream
            .control()
            .set_command(self.command_count, command, self.now);
        stream.wake_plugin();
        self.command_count += 1;
        self.is_awaiting_report = !matches!(command, PluginCommand::Run(_));
    }

    /// Whether the plugin has executed all commands, so that no vCPU runs.
    pub(super) fn is_plugin_stopped(&self) -> bool {
        self.context.memory_state.stream.control().executed_count() == self.command_count
    }
}
