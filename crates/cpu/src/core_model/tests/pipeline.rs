//! Throughput, dependences, branches and the breakdown of the time.

use super::*;

#[test]
fn independent_instructions_run_at_the_issue_width() {
    let body = Vec::from_iter((0..12).map(|output| make_computation(IntegerAlu, output, &[20])));
    assert_near(Fixture::new("").measure_cycles(&body), 3.0, 1.0);
}

#[test]
fn dependence_chain_takes_the_sum_of_its_latencies() {
    let body = [
        make_computation(Multiply, 0, &[0]),
        make_computation(FloatAdd, 0, &[0, 1, 2, 3, 4]),
    ];
    assert_near(Fixture::new("").measure_cycles(&body), 7.0, 1.0);
}

#[test]
fn stores_are_limited_by_the_store_port() {
    assert_near(
        Fixture::new("").measure_cycles(&vec![make_store(); 6]),
        6.0,
        1.0,
    );
}

#[test]
fn index_and_vector_registers_add_to_the_load_latency() {
    let mut fixture = Fixture::new("indexed_load_cycles = 2");
    assert_near(fixture.measure_cycles(&[make_load(0, 0)]), 5.0, 1.0);
    assert_near(fixture.measure_cycles(&[make_indexed_load()]), 7.0, 1.0);
    assert_near(fixture.measure_cycles(&[make_vector_load()]), 6.0, 1.0);
}

#[test]
fn load_waits_only_for_a_store_to_its_own_address() {
    let multiply = [make_computation(Multiply, 0, &[0])];
    assert_near(
        Fixture::new("").measure_forwarding(&multiply, 0, 8),
        8.0,
        2.0,
    );
    assert_near(
        Fixture::new("").measure_forwarding(&multiply, 8, 8),
        1.0,
        2.0,
    );
}

#[test]
fn forwarding_from_a_narrower_store_takes_longer() {
    assert_near(Fixture::new("").measure_forwarding(&[], 0, 4), 16.0, 2.0);
}

#[test]
fn jump_costs_more_beyond_the_target_buffer_and_the_instruction_cache() {
    for (jump_count, spacing, expected) in [(100, 16, 1.0), (400, 16, 2.0), (2048, 64, 6.0)] {
        let cycles = Fixture::new("").measure_jumps(make_branch(DirectBranch), jump_count, spacing);
        assert_near(cycles, expected, 2.0);
    }
}

#[test]
fn calls_and_indirect_jumps_take_two_cycles() {
    for jump in [make_call(), make_branch(IndirectBranch)] {
        assert_near(Fixture::new("").measure_jumps(jump, 8, 16), 2.0, 2.0);
    }
}

#[test]
fn periodic_branch_is_learned() {
    let short_period = Fixture::new("").measure_branch(|index| index % 17 == 0);
    assert!(short_period.misprediction_rate < 0.002);
    let long_period = Fixture::new("").measure_branch(|index| generate_random_bit(index % 500));
    assert!(long_period.misprediction_rate < 0.03);
}

#[test]
fn random_branch_is_mispredicted_half_of_the_time() {
    let cost = Fixture::new("").measure_branch(generate_random_bit);
    assert_near(cost.misprediction_rate, 0.5, 3.0);
    assert_near(cost.cycles, 10.0, 10.0);
}

#[test]
fn flat_core_hides_one_window_of_instructions_behind_each_miss() {
    for (instruction_count, expected_ns) in [(1, 300.0), (224, 300.0), (424, 350.0)] {
        let body = vec![make_load(0, 1); instruction_count];
        let ns = Fixture::new("model = 'flat'").time_loop(1000, &body, |core, _, index| {
            run_load(core, 0, scatter_in_far(index))
        });
        assert_near(ns, expected_ns, 0.5);
    }
}

#[test]
fn cpi_stack_divides_the_whole_time_among_its_causes() {
    let start = Time::from_ticks(1 << 60);
    let mut fixture = Fixture::new("");
    fixture.cores[0].skip_to(start);
    fixture.time_dependent_loads(1000, scatter_in_ram);
    fixture.time_dependent_loads(1000, scatter_in_far);
    fixture.time_loop(1000, &[make_computation(Divide, 0, &[0])], |_, _, _| {});
    let core = &fixture.cores[0];
    let times = core.statistics();
    assert_near(times.ram_ns as f64, 100e3, 3.0);
    assert_near(times.far_loads_ns as f64, 300e3, 3.0);
    assert!((10_000..15_000).contains(&times.computing_ns), "{times:?}");
    let sum = times.computing_ns
        + times.branches_ns
        + times.caches_ns
        + times.ram_ns
        + times.far_loads_ns;
    assert_near(sum as f64, (core.now() - start).as_ns_f64(), 0.01);
}
