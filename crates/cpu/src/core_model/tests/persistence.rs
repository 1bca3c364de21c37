//! Flushes, non-temporal stores, fences and write-backs.

use super::TransferKind::{FlushClean, Load, Merge, Persist, Prefetch};
use super::*;

const LINE_COUNT: u64 = 4096;

/// Stores once to each of [`LINE_COUNT`] lines of far memory, and writes the caches back.
fn store_and_write_back(settings: &str) -> Fixture {
    let mut fixture = Fixture::new(settings);
    fixture.time_stores(LINE_COUNT - 1, |index| {
        in_far(scatter_index(index, LINE_COUNT))
    });
    fixture.cores[0].write_back_all();
    fixture.cores[0].attribute_cycles();
    fixture
}

#[test]
fn flushes_before_one_fence_share_the_memory_latency() {
    for line_count in [1, 8] {
        let mut fixture = Fixture::new("");
        let ns = fixture.time_loop(1000, &vec![make_store(); line_count], |core, slots, _| {
            for (index, slots) in (0..).zip(slots) {
                let operand = in_far(index * 4096);
                run_store(core, slots.store, operand, 8);
                core.begin_instruction(slots.store + 1, Serialization::None);
                core.execute_flush(operand.mapping.line, FlushKind::Clwb);
            }
            core.execute_fence();
        });
        assert_near(ns, 300.0, 0.2);
        assert_near(fixture.cores[0].statistics().flushes_ns as f64, 300e3, 3.0);
        assert_eq!(fixture.memory.borrow().transfers.len(), 1002 * line_count);
    }
}

#[test]
fn non_temporal_stores_combine_into_lines_and_a_fence_sends_the_rest() {
    let mut fixture = Fixture::new("");
    let core = &mut fixture.cores[0];
    for address in (0..80).step_by(16) {
        core.store_non_temporal(0, address, 16, in_far(address).mapping);
    }
    assert_eq!(fixture.memory.borrow().transfers, [(Persist, 0)]);
    core.execute_fence();
    assert_eq!(fixture.memory.borrow().transfers[1..], [(Merge, 64)]);
}

#[test]
fn non_temporal_store_waits_for_the_directory_unless_its_line_is_cached() {
    for (cached_address, expected_ns) in [(4 * LINE_SIZE, 1000), (0, FAR_LATENCY_NS)] {
        let mut fixture = Fixture::new("directory_latency = '1us'");
        run_store(&mut fixture.cores[0], 0, in_far(cached_address), 8);
        assert_near(fixture.time_non_temporal_store(), expected_ns as f64, 1.0);
    }
}

#[test]
fn every_dirty_line_is_written_exactly_once() {
    let fixture = store_and_write_back("cache_size = '64KiB'");
    let transfers = &fixture.memory.borrow().transfers;
    let writes = transfers
        .iter()
        .filter(|(kind, _)| !matches!(kind, Load | Prefetch));
    let mut addresses = Vec::from_iter(writes.map(|&(_, address)| address));
    addresses.sort_unstable();
    assert_eq!(
        addresses,
        Vec::from_iter((0..LINE_COUNT).map(|line| line * LINE_SIZE))
    );
}

#[test]
fn waits_for_write_backs_are_not_counted_as_flushes_or_fences() {
    // The small cache evicts the lines. The large one writes them all at the end.
    for cache_size in ["4KiB", "32MiB"] {
        let fixture = store_and_write_back(&format!(
            "cache_size = '{cache_size}'\noutstanding_writes = 2"
        ));
        let statistics = fixture.cores[0].statistics();
        assert_eq!(
            [statistics.flushes, statistics.fences, statistics.flushes_ns],
            [0; 3]
        );
        let expected_ns = LINE_COUNT * FAR_LATENCY_NS / 2;
        assert_near(
            statistics.write_back_waits_ns as f64,
            expected_ns as f64,
            5.0,
        );
        let far_ns = statistics.far_loads_ns + statistics.write_back_waits_ns;
        assert_eq!(statistics.far_stalled_ns, far_ns);
    }
}

#[test]
fn flush_merges_during_the_read_of_its_line_and_leaves_it_clean() {
    let mut fixture = Fixture::new("");
    let core = &mut fixture.cores[0];
    run_store(core, 0, in_far(0), 8);
    core.execute_flush(LineId::from_far_offset(0), FlushKind::Clwb);
    core.execute_flush(LineId::from_far_offset(0), FlushKind::Clwb);
    assert_eq!(
        fixture.memory.borrow().transfers,
        [(Load, 0), (Merge, 0), (FlushClean, 0)]
    );
}
