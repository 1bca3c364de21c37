//! The latencies of the memory hierarchy, overlapping misses, the prefetchers and the TLBs.

use super::*;

#[test]
fn dependent_hits_take_the_latency_of_their_level() {
    for (line_count, expected_ns) in [(256, 5.0 / 3.0), (4096, 14.0 / 3.0), (1 << 16, 22.0)] {
        let mut fixture = Fixture::new("prefetch_lines = 0");
        let get_operand = |index: u64| in_ram(index * 40_503 % line_count * LINE_SIZE);
        fixture.time_dependent_loads(line_count, get_operand);
        assert_near(
            fixture.time_dependent_loads(2 * line_count, get_operand),
            expected_ns,
            1.0,
        );
    }
}

#[test]
fn dependent_misses_take_the_latency_of_their_memory() {
    assert_near(
        Fixture::new("").time_dependent_loads(5000, scatter_in_ram),
        100.0,
        0.5,
    );
    assert_near(
        Fixture::new("").time_dependent_loads(5000, scatter_in_far),
        300.0,
        0.2,
    );
}

#[test]
fn independent_misses_overlap_up_to_the_miss_buffers() {
    assert_near(
        Fixture::new("").time_independent_loads(5000, scatter_in_ram),
        10.0,
        1.0,
    );
    assert_near(
        Fixture::new("").time_independent_loads(5000, scatter_in_far),
        30.0,
        1.0,
    );
}

#[test]
fn independent_misses_overlap_up_to_the_reorder_buffer() {
    let ns = Fixture::new("reorder_buffer = 4").time_independent_loads(5000, scatter_in_far);
    assert_near(ns, 75.0, 1.0);
}

#[test]
fn pointer_chains_in_far_memory_overlap_and_keep_their_computation() {
    let mut body = vec![make_load(0, 0), make_load(1, 1), make_load(2, 2)];
    body.extend(vec![make_computation(Divide, 0, &[0]); 3]);
    let ns = Fixture::new("").time_loop(2000, &body, |core, slots, index| {
        for chain in 0..3 {
            run_load(
                core,
                slots[chain as usize].first,
                scatter_in_far(3 * index + chain),
            );
        }
    });
    assert_near(ns, 330.0, 0.5);
}

#[test]
fn stream_prefetcher_keeps_all_read_buffers_busy() {
    let ascending = |index| in_ram(index * LINE_SIZE);
    let descending = |index| in_ram((30_000 - index) * LINE_SIZE);
    assert_near(
        Fixture::new("").time_independent_loads(20_000, ascending),
        100.0 / 12.0,
        3.0,
    );
    assert_near(
        Fixture::new("").time_dependent_loads(20_000, ascending),
        100.0 / 12.0,
        3.0,
    );
    assert_near(
        Fixture::new("").time_dependent_loads(20_000, descending),
        100.0 / 12.0,
        3.0,
    );
    let far_ns = Fixture::new("").time_independent_loads(20_000, |index| in_far(index * LINE_SIZE));
    assert_near(far_ns, 300.0 / 12.0, 1.0);
}

#[test]
fn stride_prefetcher_runs_four_strides_ahead() {
    let ns = Fixture::new("").time_dependent_loads(5000, |index| in_ram(index * 5 * LINE_SIZE));
    assert_near(ns, 20.0, 2.0);
}

#[test]
fn stream_is_limited_by_the_ram_bandwidth() {
    let ns = Fixture::new("ram_bandwidth = '2GB/s'")
        .time_independent_loads(20_000, |index| in_ram(index * LINE_SIZE));
    assert_near(ns, 32.0, 1.0);
}

#[test]
fn scattered_loads_from_small_pages_need_page_walks() {
    let mut fixture = Fixture::new("");
    let ns = fixture.time_dependent_loads(20_000, |index| {
        in_far(scatter_index(index, 1 << 22)).with_small_page()
    });
    // Each load adds a walk, whose entry comes from the second level or, at first, from RAM.
    assert!((310.0..360.0).contains(&ns), "{ns}");
    assert!(fixture.cores[0].statistics().page_walks > 19_000);
}

#[test]
fn store_misses_overlap_until_the_store_buffer_is_full() {
    for (settings, expected_ns) in [("store_buffer = 56", 30.0), ("store_buffer = 3", 100.0)] {
        assert_near(
            Fixture::new(settings).time_stores(3000, scatter_in_far),
            expected_ns,
            2.0,
        );
    }
}

#[test]
fn poison_is_consumed_by_a_load_and_not_by_a_prefetch() {
    for (load_count, expected) in [(30, &[][..]), (33, &[POISONED_ADDRESS])] {
        let mut fixture = Fixture::new("");
        fixture.time_independent_loads(load_count, |index| {
            in_far(POISONED_ADDRESS - 32 * LINE_SIZE + index * LINE_SIZE)
        });
        fixture.cores[0].execute_prefetch(in_far(POISONED_ADDRESS).mapping);
        fixture.cores[0].write_back_all();
        assert_eq!(fixture.memory.borrow().consumed_poison, expected);
    }
}
