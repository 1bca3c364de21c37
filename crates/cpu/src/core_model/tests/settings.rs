//! Shows that every `cpu.*` setting has an effect.

use std::collections::BTreeSet;

use pcmdimm_units::PAGE_SIZE;

use super::*;

/// Returns a time or another result under the given settings, which are TOML.
type Measurement = fn(&str) -> f64;

/// Each row has an assignment, and a measurement whose result it must change.
#[rustfmt::skip]
const ROWS: &[(&str, Measurement)] = &[
    ("model = 'flat'", |settings| measure_chain(settings, Multiply)),
    ("instruction_time = '1ns'", |settings| measure_chain(&format!("model = 'flat'\n{settings}"), Multiply)),
    ("frequency_ghz = 2", |settings| measure_chain(settings, IntegerAlu)),
    ("width = 2", |settings| measure_copies(settings, make_computation(IntegerAlu, 0, &[]))),
    ("load_ports = 1", |settings| measure_copies(settings, make_load(0, 1))),
    ("store_ports = 2", |settings| measure_copies(settings, make_store())),
    ("vector_ports = 1", |settings| measure_copies(settings, make_computation(Vector, 0, &[]))),
    ("reorder_buffer = 4", time_independent_misses),
    ("store_buffer = 3", |settings| Fixture::new(settings).time_stores(500, scatter_in_far)),
    ("branch_entries = 16", |settings| measure_branch_period(settings, 500)),
    ("mispredict_cycles = 8", |settings| measure_branch_period(settings, u64::MAX)),
    ("target_entries = 16", |settings| measure_jump_loop(settings, make_branch(DirectBranch), 100)),
    ("taken_branch_cycles = 2", |settings| measure_jump_loop(settings, make_branch(DirectBranch), 8)),
    ("cold_branch_cycles = 4", |settings| measure_jump_loop(settings, make_branch(DirectBranch), 400)),
    ("call_cycles = 4", |settings| measure_jump_loop(settings, make_call(), 8)),
    ("computed_branch_cycles = 4", |settings| measure_jump_loop(settings, make_branch(IndirectBranch), 8)),
    ("fetch_cycles = 8", |settings| measure_jump_loop(settings, make_branch(DirectBranch), 2048)),
    ("instruction_cache_size = '1KiB'", |settings| measure_jump_loop(settings, make_call(), 100)),
    ("multiply_cycles = 5", |settings| measure_chain(settings, Multiply)),
    ("divide_cycles = 20", |settings| measure_chain(settings, Divide)),
    ("vector_cycles = 2", |settings| measure_chain(settings, Vector)),
    ("float_add_cycles = 2", |settings| measure_chain(settings, FloatAdd)),
    ("float_multiply_cycles = 2", |settings| measure_chain(settings, FloatMultiply)),
    ("float_divide_cycles = 20", |settings| measure_chain(settings, FloatDivide)),
    ("transfer_cycles = 1", |settings| measure_chain(settings, RegisterTransfer)),
    ("locked_cycles = 30", |settings| measure_chain(settings, Locked)),
    ("system_call_cycles = 80", |settings| measure_chain(settings, SystemCall)),
    ("fault_cycles = 300", |settings| measure_chain(settings, Fault)),
    ("forward_cycles = 8", |settings| Fixture::new(settings).measure_forwarding(&[], 0, 8)),
    ("blocked_forward_cycles = 8", |settings| Fixture::new(settings).measure_forwarding(&[], 0, 4)),
    ("l1_cycles = 4", |settings| measure_copies(settings, make_load(0, 0))),
    ("indexed_load_cycles = 1", |settings| measure_copies(settings, make_indexed_load())),
    ("vector_load_cycles = 2", |settings| measure_copies(settings, make_vector_load())),
    ("l1_size = '1KiB'", |settings| time_ring(settings, 256, LINE_SIZE)),
    ("l1_ways = 1", |settings| time_ring(settings, 4, 32 << 10)),
    ("l2_size = '64KiB'", |settings| time_ring(settings, 2048, LINE_SIZE)),
    ("l2_ways = 1", time_l2_conflicts),
    ("l2_cycles = 20", |settings| time_ring(settings, 2048, LINE_SIZE)),
    ("cache_size = '64KiB'", |settings| time_ring(settings, 2048, LINE_SIZE)),
    ("cache_ways = 1", |settings| time_l2_conflicts(&format!("cache_size = '1MiB'\n{settings}"))),
    ("cache_latency = '40ns'", |settings| time_l2_conflicts(&format!("l2_size = '64KiB'\n{settings}"))),
    ("coherence_latency = '80ns'", |settings| Fixture::with_cores(4, settings).time_contended_stores()[3] as f64),
    ("directory_latency = '1us'", |settings| Fixture::new(settings).time_non_temporal_store()),
    ("ram_latency = '50ns'", time_independent_misses),
    ("ram_bandwidth = '2GB/s'", time_independent_misses),
    ("miss_buffers = 2", time_independent_misses),
    ("outstanding_reads = 2", time_independent_misses),
    ("outstanding_writes = 1", |settings| Fixture::new(&format!("cache_size = '4KiB'\n{settings}")).time_stores(500, scatter_in_far)),
    ("prefetch_lines = 0", |settings| Fixture::new(settings).time_dependent_loads(500, |index| in_ram(index * LINE_SIZE))),
    ("tlb_entries = 4", |settings| time_small_pages(settings, 32)),
    ("l2_tlb_entries = 64", |settings| time_small_pages(settings, 256)),
    ("l2_tlb_cycles = 50", |settings| time_small_pages(settings, 256)),
    ("walk_cycles = 50", |settings| time_small_pages(settings, 4096)),
    ("page_walkers = 1", |settings| time_small_pages(settings, 4096)),
    // The engine and the emulator read the remaining settings, so these rows check what they get.
    ("ram_device_latency = '40ns'", |settings| parse_config(settings).compute_path_latency().as_ns_f64()),
    ("interrupt_latency = '1us'", |settings| parse_parameters(settings).interrupt_latency as f64),
    ("eadr = true", |settings| parse_parameters(settings).eadr as f64),
    ("transparent_huge_pages = false", |settings| parse_parameters(settings).transparent_huge_pages as f64),
    ("identity = 'max'", |settings| (parse_config(settings).identity as u8).into()),
];

fn parse_config(settings: &str) -> Config {
    toml::from_str(settings).unwrap()
}

fn parse_parameters(settings: &str) -> Parameters {
    Parameters::from(&parse_config(settings))
}

/// Measures a dependence chain of instructions of `class`.
fn measure_chain(settings: &str, class: InstructionClass) -> f64 {
    measure_copies(settings, make_computation(class, 0, &[0]))
}

fn measure_copies(settings: &str, instruction: Instruction) -> f64 {
    Fixture::new(settings).measure_cycles(&vec![instruction; 12])
}

/// Measures a branch whose random outcomes repeat after `period` executions.
fn measure_branch_period(settings: &str, period: u64) -> f64 {
    Fixture::new(settings)
        .measure_branch(|index| generate_random_bit(index % period))
        .cycles
}

fn measure_jump_loop(settings: &str, jump: Instruction, jump_count: u64) -> f64 {
    Fixture::new(settings).measure_jumps(jump, jump_count, LINE_SIZE)
}

fn time_independent_misses(settings: &str) -> f64 {
    Fixture::new(settings).time_independent_loads(500, scatter_in_ram)
}

/// Times dependent loads that cycle through `line_count` lines, `spacing` bytes apart.
fn time_ring(settings: &str, line_count: u64, spacing: u64) -> f64 {
    let get_operand =
        |index| in_ram(scatter_index(index % line_count, line_count) / LINE_SIZE * spacing);
    Fixture::new(settings).time_dependent_loads(8192, get_operand)
}

/// Times repeated loads of 256 KiB of scattered lines, which conflict in a direct-mapped 1 MiB
/// cache.
fn time_l2_conflicts(settings: &str) -> f64 {
    Fixture::new(settings).time_dependent_loads(8192, |index| scatter_in_ram(index % 4096))
}

/// Times dependent and independent loads of one cached line, through `page_count` virtual pages.
fn time_small_pages(settings: &str, page_count: u64) -> f64 {
    let mut fixture = Fixture::new(settings);
    let get_operand = |index| {
        let mut operand = in_ram(index % page_count * PAGE_SIZE).with_small_page();
        operand.mapping.line = LineId::from_ram_offset(0);
        operand
    };
    fixture.time_dependent_loads(2000, get_operand)
        + fixture.time_independent_loads(2000, get_operand)
}

#[test]
fn every_setting_has_a_row() {
    let row_keys = ROWS
        .iter()
        .map(|(assignment, _)| assignment.split_once(" = ").unwrap().0);
    let settings = toml::Table::try_from(Config::default()).unwrap();
    assert_eq!(
        BTreeSet::from_iter(row_keys),
        BTreeSet::from_iter(settings.keys().map(|key| key.as_str()))
    );
}

#[test]
fn every_setting_changes_its_measurement_by_more_than_one_percent() {
    for (assignment, measure) in ROWS {
        let default = measure("");
        let changed = measure(assignment);
        assert!(
            (changed - default).abs() > 0.01 * default,
            "{assignment} gives {changed}, and the default {default}"
        );
    }
}
