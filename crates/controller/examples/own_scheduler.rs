//! Gives the controller a custom scheduling policy, and compares it with the built-in one.

use std::error::Error;

use pcmdimm_controller::{
    Candidates, Config, Controller, Kind, NullStorage, Request, Scheduler, SubmitError,
};

/// Serves the oldest read if there is one, and otherwise the oldest write.
struct OldestRead;

impl Scheduler for OldestRead {
    fn pick(&mut self, candidates: Candidates) -> u32 {
        let reads = candidates.ready & candidates.reads;
        if reads != 0 {
            reads.trailing_zeros()
        } else {
            candidates.ready.trailing_zeros()
        }
    }
}

/// Returns the mean read latency in nanoseconds under scattered requests, a third of which are
/// writes.
fn measure_read_latency(mut module: Controller<NullStorage>) -> Result<f64, Box<dyn Error>> {
    for index in 0..10_000u64 {
        let kind = if index % 3 == 0 {
            Kind::Write
        } else {
            Kind::Read
        };
        let request = Request::without_data(kind, index * index * 577 % (1 << 22) * 64, 64);
        while module.submit(module.now(), request) == Err(SubmitError::Busy) {
            module.wait();
            while module.take_completion().is_some() {}
        }
    }
    module.run_until_idle();
    Ok(module.statistics().requests.read.latency_ns.mean)
}

fn main() -> Result<(), Box<dyn Error>> {
    let built_in = measure_read_latency(Controller::new(Config::default(), NullStorage)?)?;

    let mut module = Controller::new(Config::default(), NullStorage)?;
    module.set_scheduler(OldestRead);
    let custom = measure_read_latency(module)?;

    println!("Mean read latency: {built_in:.0} ns with FR-FCFS, {custom:.0} ns with reads first");
    assert!(custom < built_in);
    Ok(())
}

#[test]
fn serving_reads_first_lowers_their_latency() {
    main().unwrap();
}
