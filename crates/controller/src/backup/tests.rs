//! Saves and restores on the running model.

use std::collections::BTreeSet;

use super::link::FlashLink;
use crate::{
    Config, Controller, Energy, MemoryStorage, Region, Request, RestoreOutcome, SaveTrigger, Size,
    Status, StickyRegister,
};

const CAPACITY: usize = 16 << 10;
const AMPLE_ENERGY: Energy = Energy::from_joules(45.0);

fn create_config(volatile_media: bool, energy: Energy) -> Config {
    let mut config = Config::default();
    config.far.size = Size::kib(8);
    config.block.size = Size::kib(8);
    config.near.size = Size::kib(if volatile_media { 0 } else { 16 }).into();
    config.backup.volatile_media = volatile_media;
    config.backup.energy = energy;
    config
}

fn create_module(config: &Config) -> Controller {
    Controller::new(config.clone(), MemoryStorage::new()).unwrap()
}

fn fill_module(module: &mut Controller, byte: u8) {
    for address in [0, CAPACITY as u64 / 2] {
        module
            .execute(Request::persistent_write(address, &[byte; CAPACITY / 2]))
            .unwrap();
    }
}

/// Returns the distinct values of the module's bytes, in order.
fn read_distinct_bytes(module: &mut Controller) -> Vec<u8> {
    let read = |address| {
        module
            .execute(Request::read(address, CAPACITY as u64 / 2))
            .unwrap()
            .data
    };
    let bytes: BTreeSet<_> = [0, CAPACITY as u64 / 2]
        .into_iter()
        .flat_map(read)
        .collect();
    bytes.into_iter().collect()
}

/// Shuts down a module that is filled with 1, fills it with 2, and cuts the power with enough
/// backup energy for `sectors` sectors. Returns the reopened module.
fn cut_power_after_sectors(mut config: Config, sectors: u64) -> Controller {
    let link = FlashLink::new(&config.backup);
    config.backup.energy = (link.energy_for(sectors) + link.energy_for(sectors + 1)) * 0.5;
    let mut module = create_module(&config);
    fill_module(&mut module, 1);
    module.shut_down();
    fill_module(&mut module, 2);
    module.power_cut();
    let module = Controller::new(config, module.into_storage()).unwrap();
    assert_eq!(
        module.backup_status().last_save.unwrap().sectors_written,
        sectors
    );
    module
}

#[test]
fn a_save_cut_at_any_sector_restores_a_whole_older_image_or_reports_the_loss() {
    for (volatile_media, slots) in [(true, 2), (true, 1), (false, 2)] {
        let mut config = create_config(volatile_media, AMPLE_ENERGY);
        config.backup.slots = slots;
        let needed = cut_power_after_sectors(config.clone(), 0)
            .backup_status()
            .last_save
            .unwrap()
            .sectors_needed;
        assert!(needed >= CAPACITY as u64 / 512 + 2);
        for sectors in 0..=needed {
            let mut module = cut_power_after_sectors(config.clone(), sectors);
            let (expected_byte, outcome, lost_bytes) = match (volatile_media, slots) {
                _ if sectors == needed => (2, RestoreOutcome::Intact, 0),
                (false, _) => (1, RestoreOutcome::Lost, CAPACITY as u64),
                (true, 1) if sectors > 0 => (0, RestoreOutcome::Lost, CAPACITY as u64),
                (true, _) => (1, RestoreOutcome::OlderImage, CAPACITY as u64),
            };
            let status = module.backup_status().clone();
            let restore = status.last_restore.unwrap();
            assert_eq!(status.last_save.unwrap().complete, sectors == needed);
            assert_eq!(
                read_distinct_bytes(&mut module),
                [expected_byte],
                "{volatile_media} {slots} {sectors}"
            );
            assert_eq!((restore.outcome, restore.lost_bytes), (outcome, lost_bytes));
        }
    }
}

#[test]
fn failed_saves_never_overwrite_the_last_valid_image() {
    let mut module = create_module(&create_config(true, Energy::from_joules(0.0006)));
    fill_module(&mut module, 1);
    assert_eq!(module.save_to_flash().trigger, SaveTrigger::Software);
    for byte in 2..6 {
        fill_module(&mut module, byte);
        module.execute(Request::discard(0, 4096)).unwrap();
        module.power_cut();
        let status = module.backup_status();
        assert!(status.last_save.unwrap().sectors_written > 0);
        assert_eq!(status.last_restore.unwrap().save, Some(1));
        assert_eq!(read_distinct_bytes(&mut module), [1]);
        assert_eq!(module.written_ranges(Region::Far).len(), 1);
    }
}

#[test]
fn an_image_of_near_memory_is_never_restored_twice() {
    let mut first = create_module(&create_config(false, AMPLE_ENERGY));
    fill_module(&mut first, 1);
    first.power_cut();
    let mut second =
        Controller::new(create_config(false, Energy::ZERO), first.into_storage()).unwrap();
    fill_module(&mut second, 2);
    second.power_cut();
    assert_eq!(read_distinct_bytes(&mut second), [2]);
}

#[test]
fn a_poisoned_line_is_restored_as_poisoned_from_the_latest_or_an_older_image() {
    for energy in [AMPLE_ENERGY, Energy::ZERO] {
        let mut module = create_module(&create_config(true, energy));
        fill_module(&mut module, 1);
        module.inject_error(64, 100).unwrap();
        module.save_to_flash();
        if energy == Energy::ZERO {
            fill_module(&mut module, 2);
        }
        module.power_cut();
        let status = module.execute(Request::read(64, 1)).unwrap().status;
        assert_eq!(status, Status::Poisoned { address: 64 });
        assert_eq!(module.execute(Request::read(128, 1)).unwrap().data, [1]);
    }
}

#[test]
fn only_the_configured_range_survives() {
    for volatile_media in [true, false] {
        let mut config = create_config(volatile_media, AMPLE_ENERGY);
        config.backup.start = Size::kib(4);
        config.backup.size = Size::kib(4);
        let mut module = create_module(&config);
        fill_module(&mut module, 7);
        module.power_cut();
        assert_eq!(module.execute(Request::read(4095, 2)).unwrap().data, [0, 7]);
        assert_eq!(module.execute(Request::read(8192, 1)).unwrap().data, [0]);
        assert_eq!(
            module.backup_status().last_restore.unwrap().lost_bytes,
            12 << 10
        );
    }
}

#[test]
fn sticky_registers_are_restored_from_the_newest_valid_image() {
    for volatile_media in [true, false] {
        let mut module = create_module(&create_config(volatile_media, AMPLE_ENERGY));
        *module.sticky_register_mut(StickyRegister::Training) = 5;
        module.shut_down();
        *module.sticky_register_mut(StickyRegister::Training) = 6;
        *module.sticky_register_mut(StickyRegister::Control) = 1;
        fill_module(&mut module, 1);
        module.power_cut();
        assert_eq!(
            read_distinct_bytes(&mut module),
            [0],
            "a disarmed module saves nothing"
        );
        assert_eq!(*module.sticky_register_mut(StickyRegister::Training), 5);
        *module.sticky_register_mut(StickyRegister::Training) = 7;
        module.power_cut();
        assert_eq!(*module.sticky_register_mut(StickyRegister::Training), 7);
    }
}

#[test]
fn the_link_rate_limits_a_save_that_has_enough_buffers() {
    let save_seconds = |buffers| {
        let mut config = create_config(true, AMPLE_ENERGY);
        config.far.size = Size::new(600_000_000 / 4096 * 4096);
        config.backup.buffers = buffers;
        create_module(&config).save_to_flash().time_ns / 1e9
    };
    assert!((save_seconds(4) - 1.0).abs() < 0.001);
    // One buffer of 64 KiB is filled in 10 us and sent in 109 us, and then waits 100 us.
    assert!((save_seconds(1) - 219.47 / 109.23).abs() < 0.001);
}

#[test]
fn the_required_backup_energy_completes_a_save() {
    for volatile_media in [true, false] {
        let needed = create_config(volatile_media, AMPLE_ENERGY).required_backup_energy();
        let mut module = create_module(&create_config(volatile_media, needed * 1.0001));
        fill_module(&mut module, 1);
        module.power_cut();
        assert_eq!(read_distinct_bytes(&mut module), [1]);
    }
}

#[test]
fn written_ranges_follow_timed_writes_untimed_writes_and_discards() {
    let mut config = create_config(false, AMPLE_ENERGY);
    config.far.size = Size::mib(1);
    let mut module = create_module(&config);
    module.execute(Request::write(4095, &[1; 600_000])).unwrap();
    module.execute(Request::discard(4097, 500_000)).unwrap();
    module.write_untimed(800_000, b"x").unwrap();
    assert_eq!(
        module.written_ranges(Region::Far),
        [0..8192, 503_808..606_208, 798_720..802_816]
    );
    assert!(module.written_ranges(Region::Block).is_empty());
}
