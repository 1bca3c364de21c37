//! Wear leveling moves blocks with their data, and extends the lifetime.

use pcmdimm_controller::{Config, Controller, Leveling, Leveller, Request, Space, Status, Storage};
use pcmdimm_units::{Size, Time};

use super::{
    create_unbuffered_module, read_status, restart_module, set_exact_endurance, write_persistent,
};
use crate::support::{create_module, execute_concurrently, measure_idle_latency_ns, read_bytes};

const LEVELERS: [Leveling; 2] = [Leveling::StartGap, Leveling::HotCold];

/// Creates a module of 16 KiB, whose 1 KiB blocks move every few writes.
fn create_leveled_module(leveling: Leveling, configure: impl FnOnce(&mut Config)) -> Controller {
    create_unbuffered_module(|config| {
        config.far.size = Size::kib(16);
        config.block.size = Size::ZERO;
        config.wear.leveling = leveling;
        config.wear.block_size = Size::kib(1);
        config.wear.swap_after = 16;
        config.wear.gap_interval = 1;
        configure(config);
    })
}

/// Returns the first media address that holds `byte`.
fn find_media_address(module: &mut Controller, byte: u8) -> Option<usize> {
    let mut cells = vec![0; 17 << 10];
    module.storage_mut().read(Space::CELLS, 0, &mut cells);
    cells.iter().position(|&cell| cell == byte)
}

#[test]
fn data_and_poison_move_with_their_block_and_survive_a_restart() {
    for leveling in LEVELERS {
        let mut module = create_leveled_module(leveling, |_| {});
        write_persistent(&mut module, 5000, &[0xee]);
        module.inject_error(5120, 9).unwrap();
        let mut media_addresses = std::collections::BTreeSet::new();
        for _ in 0..20 {
            for _ in 0..100 {
                write_persistent(&mut module, 0, &[1; 64]);
            }
            module = restart_module(module);
            media_addresses.insert(find_media_address(&mut module, 0xee));
            assert_eq!(read_bytes(&mut module, 5000, 1), [0xee]);
            assert_eq!(module.poisoned_lines(), [5120]);
            assert_eq!(
                read_status(&mut module, 4096, 2048),
                Status::Poisoned { address: 5120 }
            );
        }
        assert!(media_addresses.len() > 3, "{leveling}: {media_addresses:?}");
    }
}

#[test]
fn read_of_a_moving_block_waits_for_the_move() {
    let mut module = create_leveled_module(Leveling::HotCold, |_| {});
    let measure_read_after_write = |module: &mut Controller| {
        module.advance(module.now() + Time::from_us(100));
        let completions = execute_concurrently(
            module,
            &[Request::write(0, &[1; 64]), Request::read(960, 64)],
        );
        completions
            .iter()
            .find(|completion| completion.tag == 1)
            .unwrap()
            .latency()
    };
    let latencies: Vec<_> = (0..16)
        .map(|_| measure_read_after_write(&mut module))
        .collect();
    assert!(
        latencies[15] > latencies[14] + Time::from_ns(300),
        "{latencies:?}"
    );
    let statistics = module.statistics();
    assert_eq!(
        (statistics.wear.moves, statistics.wear.bytes_moved),
        (1, 2048)
    );
    assert_eq!(statistics.media.bytes_written, 16 * 64 + 2048);
    assert!(statistics.time_ns.behind_swap > 0.0);
}

#[test]
fn move_latency_delays_only_the_moved_blocks() {
    let mut module = create_leveled_module(Leveling::HotCold, |config| {
        config.wear.move_latency = Time::from_us(5000)
    });
    for _ in 0..16 {
        write_persistent(&mut module, 0, &[1; 64]);
    }
    assert!(measure_idle_latency_ns(&mut module, Request::read(8192, 64)) < 100.0);
    assert!(measure_idle_latency_ns(&mut module, Request::read(0, 64)) > 4e6);
    assert!(measure_idle_latency_ns(&mut module, Request::read(0, 64)) < 100.0);
}

#[test]
fn moving_unwritten_blocks_does_not_grow_the_storage() {
    for leveling in LEVELERS {
        let mut module = create_module(|config| {
            config.far.size = Size::gib(1024);
            config.wear.leveling = leveling;
            config.wear.swap_after = 1;
            config.wear.gap_interval = 1;
        });
        for _ in 0..100 {
            write_persistent(&mut module, 1 << 39, &[1; 4096]);
        }
        assert_eq!(module.statistics().wear.moves, 100);
        assert_eq!(module.storage_mut().list_pages(Space::CELLS).len(), 1);
    }
}

#[test]
fn hottest_addresses_are_module_addresses_despite_moves() {
    let mut module = create_leveled_module(Leveling::HotCold, |_| {});
    for step in 0..900 {
        write_persistent(
            &mut module,
            if step % 3 == 0 { 0x1048 } else { 0x3000 },
            &[1; 8],
        );
    }
    let hottest = module.statistics().wear.hottest;
    let hottest: Vec<_> = hottest
        .iter()
        .map(|hot| (hot.address, hot.writes))
        .collect();
    assert_eq!(hottest, [(0x3000, 600), (0x1040, 300)]);
}

#[test]
fn short_run_projects_the_lifetime_of_a_run_to_failure() {
    for leveling in [Leveling::None, Leveling::StartGap, Leveling::HotCold] {
        let mut module = create_leveled_module(leveling, |config| {
            set_exact_endurance(config, 4000.0);
            config.wear.swap_after = 200;
            config.wear.gap_interval = 2;
            config.ecc.spares = Size::ZERO;
        });
        let write_at_step = |module: &mut Controller, step: u64| {
            module.advance(Time::from_us(10 * step));
            write_persistent(module, 64, &[1; 64])
        };
        for step in 0..=30 {
            write_at_step(&mut module, step);
        }
        let projected = module.statistics().wear.lifetime_years.unwrap();
        let step_count = (31..)
            .find(|&step| write_at_step(&mut module, step) != Status::Ok)
            .unwrap();
        let ratio = projected / Time::from_us(10 * step_count).as_years_f64();
        assert!((0.8..2.0).contains(&ratio), "{leveling}: {ratio}");
    }
}

#[test]
fn projection_survives_a_restart() {
    let mut module = create_leveled_module(Leveling::HotCold, |_| {});
    (0..100).for_each(|_| _ = write_persistent(&mut module, 64, &[1; 64]));
    module.shut_down();
    let projected = module.statistics().wear.lifetime_years.unwrap();
    let ratio = restart_module(module)
        .statistics()
        .wear
        .lifetime_years
        .unwrap()
        / projected;
    assert!((ratio - 1.0).abs() < 1e-9, "{ratio}");
}

/// Swaps every written block with one fixed block.
struct SwapWith(u64);

impl Leveller for SwapWith {
    fn wrote(&mut self, _: u64, _: u64, _: u64) -> Option<u64> {
        Some(self.0)
    }
}

#[test]
fn custom_leveler_moves_data_only_to_blocks_in_range() {
    for (other_block, expected_address) in [(3, 3072), (0, 0), (16, 0), (u64::MAX, 0)] {
        let mut module = create_leveled_module(Leveling::HotCold, |_| {});
        module.set_leveller(SwapWith(other_block)).unwrap();
        write_persistent(&mut module, 0, &[0xee]);
        assert_eq!(
            find_media_address(&mut module, 0xee),
            Some(expected_address)
        );
        assert_eq!(read_bytes(&mut module, 0, 1), [0xee]);
    }
}

#[test]
fn custom_leveler_is_rejected_without_an_indirection_table() {
    let error = create_leveled_module(Leveling::StartGap, |_| {})
        .set_leveller(SwapWith(0))
        .unwrap_err();
    assert_eq!((&*error.key, &*error.value), ("wear.leveling", "start-gap"));
}
