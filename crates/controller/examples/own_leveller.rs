//! Gives the controller a custom wear leveller, and compares it with no levelling.

use pcmdimm_controller::{Config, Controller, Leveling, Leveller, MemoryStorage, Request, Size};

/// Swaps the block just written with a random one, once in about a hundred writes. It needs no
/// counters, and a program cannot predict which cells its writes will reach.
struct RandomSwap(fastrand::Rng);

impl Leveller for RandomSwap {
    fn wrote(&mut self, _block: u64, _lines: u64, blocks: u64) -> Option<u64> {
        (self.0.u8(..100) == 0).then(|| self.0.u64(..blocks))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = Config::default();
    config.far.size = Size::kib(64);
    config.block.size = Size::ZERO;
    let baseline = Controller::new(config.clone(), MemoryStorage::new())?;

    config.wear.leveling = Leveling::HotCold;
    config.wear.block_size = Size::new(64);
    let mut levelled = Controller::new(config, MemoryStorage::new())?;
    levelled.set_leveller(RandomSwap(fastrand::Rng::with_seed(1)))?;

    for (name, mut module) in [("no levelling", baseline), ("random swaps", levelled)] {
        for counter in 1..=100_000u64 {
            module.execute(Request::persistent_write(0, &counter.to_le_bytes()))?;
        }
        assert_eq!(
            module.execute(Request::read(0, 8))?.data,
            100_000u64.to_le_bytes()
        );
        let wear = module.statistics().wear;
        println!(
            "{name}: {} writes to the most worn line, {} swaps",
            wear.max_writes, wear.moves
        );
    }
    Ok(())
}
