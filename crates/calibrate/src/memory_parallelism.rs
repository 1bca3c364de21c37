//! Measures RAM's latency and bandwidth, and the buffers that let a core overlap its misses.

use std::arch::asm;
use std::hint::black_box;

use pcmdimm_cpu::Config;
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Rate, Time};

use crate::pointer_chase::{ChaseRegion, Node};
use crate::timing::{find_knee, iter_geometric_sizes, measure_ns};

/// The limit of `cpu.miss_buffers` and `cpu.outstanding_reads`.
const MAX_OUTSTANDING: f64 = 120.0;

/// The instruction that separates two misses.
#[derive(Clone, Copy)]
enum Filler {
    Nop,
    Store,
}

/// Measures the host's RAM latency and bandwidth, and the sizes of the buffers that limit
/// overlapping misses, and stores them in `cpu`. It overwrites `region`.
pub(crate) fn measure_memory_parallelism(region: &mut ChaseRegion, cpu: &mut Config) {
    let ring = region.link_lines(ChaseRegion::SIZE);
    let latency_ns = ring.time_dependent_load();
    cpu.ram_latency = Time::from_ns(latency_ns.round() as u64);
    // By Little's law, this is the latency divided by the interval between reads.
    let count_outstanding = |interval_ns: f64| {
        (latency_ns / interval_ns)
            .round()
            .clamp(1.0, MAX_OUTSTANDING) as u32
    };
    cpu.miss_buffers = count_outstanding(ring.time_independent_load());
    // These two nodes are far from those that have just been visited, and so are not cached.
    let nodes = ring.pick_nodes(128);
    let mut pair = [nodes[1], nodes[65]];
    cpu.reorder_buffer = find_knee(iter_geometric_sizes(32, 1024), |count| {
        time_miss_pair(&mut pair, Filler::Nop, count)
    }) as u32;
    cpu.store_buffer = find_knee(iter_geometric_sizes(8, 256), |count| {
        time_miss_pair(&mut pair, Filler::Store, count)
    }) as u32;

    let bytes = region.bytes();
    let line_count = ChaseRegion::SIZE / LINE_SIZE;
    cpu.outstanding_reads = count_outstanding(measure_ns(line_count, || read_sequentially(bytes)))
        .max(cpu.miss_buffers);
    cpu.prefetch_lines = cpu.outstanding_reads;
    cpu.outstanding_writes = cpu.miss_buffers;

    let core_count = std::thread::available_parallelism().map_or(1, usize::from);
    let ns_per_byte = measure_ns(ChaseRegion::SIZE, || {
        std::thread::scope(|scope| {
            for chunk in bytes.chunks(bytes.len() / core_count) {
                scope.spawn(|| read_sequentially(chunk));
            }
        });
    });
    cpu.ram_bandwidth = Rate::new((1.0 / ns_per_byte).ceil() as u64 * 1_000_000_000);
}

/// Loads one byte of each line of `bytes`.
fn read_sequentially(bytes: &[u8]) {
    black_box(
        bytes
            .iter()
            .step_by(LINE_LEN)
            .fold(0u8, |sum, &byte| sum ^ byte),
    );
}

/// Returns the nanoseconds for two misses with `filler_count` instructions between them, up to
/// 1,024. The misses overlap as long as those fit in the reorder buffer or, for stores, in the
/// store buffer.
fn time_miss_pair([first, second]: &mut [Node<'_>; 2], filler: Filler, filler_count: u64) -> f64 {
    const ITERATION_COUNT: u64 = 2000;
    let mut scratch = 0u64;
    let scratch = &raw mut scratch;
    let first = &raw mut *first;
    let second = &raw mut *second;
    macro_rules! run_with_filler {
        ($three_byte_instruction:literal) => {
            // SAFETY: the code advances both nodes along their ring, stores to `scratch`, and
            // jumps to the start of one of the fillers.
            unsafe {
                asm!(
                    "mov {a}, [{first}]", "mov {b}, [{second}]",
                    "lea {entry_a}, [rip + 3f]", "sub {entry_a}, {bytes}",
                    "lea {entry_b}, [rip + 4f]", "sub {entry_b}, {bytes}",
                    "2:", "mov {a}, [{a}]", "jmp {entry_a}", ".rept 1024", $three_byte_instruction, ".endr",
                    "3:", "mov {b}, [{b}]", "jmp {entry_b}", ".rept 1024", $three_byte_instruction, ".endr",
                    "4:", "dec {loops}", "jnz 2b",
                    "mov [{first}], {a}", "mov [{second}], {b}",
                    first = in(reg) first, second = in(reg) second, bytes = in(reg) 3 * filler_count.min(1024),
                    a = out(reg) _, b = out(reg) _, entry_a = out(reg) _, entry_b = out(reg) _,
                    loops = inout(reg) ITERATION_COUNT => _, in("rdi") scratch, options(nostack),
                )
            }
        };
    }
    measure_ns(ITERATION_COUNT, || match filler {
        Filler::Store => run_with_filler!("mov [rdi], rdi"),
        Filler::Nop => run_with_filler!("nop dword ptr [rax]"),
    })
}
