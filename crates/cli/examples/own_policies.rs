//! `pcmdimm` with a custom scheduler and a custom wear leveller:
//!
//! ```sh
//! cargo run --release --example own_policies -- sweep --generate random,writes=30% \
//!     --profile pcm-buffered --vary own.scheduler=none,patient-writes
//! ```

use std::process::ExitCode;

use pcmdimm::{BankQueue, Leveller, Scheduler, Waiting, Work};

/// Serves reads first, until a write has waited for 5 us.
struct PatientWrites;

impl Scheduler for PatientWrites {
    fn choose(&mut self, queue: &BankQueue) -> usize {
        let is_urgent =
            |access: &Waiting| access.work == Work::Read || access.age.as_ns_f64() > 5000.0;
        queue
            .waiting
            .iter()
            .position(|access| access.is_ready && is_urgent(access))
            .unwrap_or(0)
    }
}

/// Swaps the block just written with a random one, once in about a hundred writes.
struct RandomSwap {
    rng: fastrand::Rng,
}

impl Leveller for RandomSwap {
    fn wrote(&mut self, _block: u64, _line_count: u64, block_count: u64) -> Option<u64> {
        (self.rng.u8(..100) == 0).then(|| self.rng.u64(..block_count))
    }
}

fn main() -> ExitCode {
    pcmdimm::add_scheduler("patient-writes", |_settings| PatientWrites);
    pcmdimm::add_leveller("random-swap", |settings| RandomSwap {
        rng: fastrand::Rng::with_seed(settings.seed()),
    });
    pcmdimm::main()
}
