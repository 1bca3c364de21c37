//! The patrol examines only the lines that can have errors, and finds what a full scan would.

use pcmdimm_controller::{Config, Controller, MemoryStorage, Request, Size, Space, Storage, Time};

/// Counts the reads of cells, one of which the model makes for each line that it examines.
#[derive(Default)]
struct CountingStorage {
    inner: MemoryStorage,
    cell_read_count: u64,
}

impl Storage for CountingStorage {
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) {
        self.cell_read_count += u64::from(space == Space::CELLS);
        self.inner.read(space, offset, buffer);
    }

    fn write(&mut self, space: Space, offset: u64, data: &[u8]) {
        self.inner.write(space, offset, data);
    }

    fn zero_range(&mut self, space: Space, offset: u64, len: u64) {
        self.inner.zero_range(space, offset, len);
    }

    fn list_pages(&mut self, space: Space) -> Vec<u64> {
        self.inner.list_pages(space)
    }
}

fn create_module(far_size: Size, interval: &str, scrub_at: u32) -> Controller<CountingStorage> {
    let mut config = Config::default();
    config.far.size = far_size;
    config.block.size = Size::ZERO;
    config.media.bits_per_cell = 2;
    config.ecc.scrub_interval = interval.parse().unwrap();
    config.ecc.scrub_at = scrub_at;
    Controller::new(config, CountingStorage::default()).unwrap()
}

#[test]
fn young_lines_are_not_examined_in_each_pass() {
    let mut module = create_module(Size::gib(1), "1s", 2);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        module.advance(module.now() + Time::from_us(4000));
        module
            .execute(Request::persistent_write(rng.u64(..1 << 24) * 64, &[1; 64]))
            .unwrap();
    }
    // Twenty passes over the written pages would make over six million.
    let read_count = module.storage().cell_read_count;
    assert!(read_count < 100_000, "{read_count}");
}

#[test]
fn each_pass_corrects_the_lines_that_a_read_finds_wrong() {
    const LINE_COUNT: u64 = 4096;
    let mut module = create_module(Size::new(LINE_COUNT * 64), "100s", 0);
    module
        .execute(Request::persistent_write(0, &[0; LINE_COUNT as usize * 64]))
        .unwrap();
    let count_erroneous_lines = |module: &mut Controller<CountingStorage>| {
        (0..LINE_COUNT)
            .filter(|line| module.raw_line(line * 64).unwrap() != [0; 64])
            .count() as u64
    };
    let mut errors_before = 0;
    for pass in 1..=20 {
        module.reset_statistics();
        module.advance(Time::from_us(pass * 100_000_000));
        let corrected = module.statistics().errors.corrected;
        let errors_after = count_erroneous_lines(&mut module);
        assert!(
            (errors_before..=errors_after).contains(&corrected),
            "pass {pass}: {corrected}"
        );
        errors_before = errors_after;
    }
    assert!(errors_before > 20, "{errors_before}");
}
