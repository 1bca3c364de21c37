//! A storage may come from a corrupt file, so the model must tolerate any contents of its tables.

use pcmdimm_controller::{Config, Controller, Leveling, MemoryStorage, OpenError, Request, Size};
use pcmdimm_media::{Space, Storage};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::{FAR_SIZE, read_bytes};

const TAG_SPACES: [Space; 3] = [
    Space::NEAR_TAGS,
    Space::PINNED_TAGS,
    Space::WRITE_BUFFER_TAGS,
];

fn create_config() -> Config {
    let mut config = Config::default();
    config.far.size = Size::new(FAR_SIZE);
    config.block.size = Size::new(FAR_SIZE);
    config
}

/// Fills `page` of `space` with repetitions of `words`.
fn store_page(storage: &mut MemoryStorage, space: Space, page: u64, words: &[u64]) {
    let bytes = words
        .iter()
        .cycle()
        .flat_map(|word| word.to_le_bytes())
        .take(PAGE_LEN);
    storage.write(space, page * PAGE_SIZE, &bytes.collect::<Vec<_>>());
}

#[test]
fn tags_that_lie_outside_a_cache_are_ignored() {
    const BLOCK_0_VALID_AND_DIRTY: u64 = 0x1c0;
    for (near, page) in [(Size::new(0), 0), (Size::kib(64), 100)] {
        for space in TAG_SPACES {
            let mut config = create_config();
            let mut storage = MemoryStorage::new();
            config.near.size = near.into();
            storage.write(Space::CELLS, 0, &[7; 64]);
            store_page(&mut storage, space, page, &[BLOCK_0_VALID_AND_DIRTY]);
            let mut module = Controller::new(config, storage).unwrap();
            module.shut_down();
            assert_eq!(
                read_bytes(&mut module, 0, 64),
                [7; 64],
                "{space:?}, page {page}"
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_completes_whatever_the_tables_hold(
        parts in any::<[bool; 3]>(),
        leveling in prop::sample::select(&[Leveling::None, Leveling::StartGap, Leveling::HotCold][..]),
        (is_tracked, has_backup, shuts_down) in any::<(bool, bool, bool)>(),
        pages in prop::collection::vec(
            (
                prop_oneof![prop::sample::select(&TAG_SPACES[..]), (0..40u8).prop_map(Space)],
                prop_oneof![0..2u64, 0..1u64 << 52],
                // A word of 32 bits is a tag that names one of the module's blocks.
                prop::collection::vec(prop_oneof![any::<u64>(), 0..1u64 << 32, 0..600u64], 1..20),
            ),
            1..4,
        ),
    ) {
        let mut config = create_config();
        let mut storage = MemoryStorage::new();
        let [cache, pinned, buffer] = parts.map(|exists| 16 * u64::from(exists));
        config.near.size = Size::kib(cache + pinned + buffer).into();
        config.near.pinned_size = Size::kib(pinned);
        config.near.write_buffer_size = Size::kib(buffer);
        config.wear.leveling = leveling;
        config.usage_tracking.enabled = is_tracked;
        config.wear.swap_after = 2;
        config.wear.gap_interval = 1;
        if has_backup {
            config.backup.energy = "45J".parse().unwrap();
        }
        let corrupts_records = pages.iter().any(|(space, ..)| *space == Space::REGISTERS);
        for (space, page, words) in pages {
            store_page(&mut storage, space, page, &words);
        }
        let mut module = match Controller::new(config, storage) {
            Err(OpenError::Record(_)) if corrupts_records => return Ok(()),
            other => other.unwrap(),
        };
        for address in (0..64 << 10).step_by(8 << 10) {
            prop_assert!(module.execute(Request::read(address, 4096)).is_ok());
            prop_assert!(module.execute(Request::write(address + 32, &[1; 256])).is_ok());
        }
        if shuts_down { module.shut_down() } else { module.power_cut() };
    }
}
