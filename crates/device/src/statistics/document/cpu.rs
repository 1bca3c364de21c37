//! The metrics of the guest's CPU.

use serde::{Deserialize, Serialize};

/// The `cpu` section, of the run or of a phase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CpuSection {
    /// The counters of the CPU model.
    #[serde(flatten)]
    pub counts: pcmdimm_cpu::Statistics,
    /// `None` unless the out-of-order model timed the guest.
    pub instructions_per_cycle: Option<f64>,
}

impl From<pcmdimm_cpu::Statistics> for CpuSection {
    fn from(counts: pcmdimm_cpu::Statistics) -> Self {
        let ipc = (counts.cycles != 0).then(|| counts.instructions as f64 / counts.cycles as f64);
        Self {
            counts,
            instructions_per_cycle: ipc,
        }
    }
}
