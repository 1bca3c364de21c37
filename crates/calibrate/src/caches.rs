//! Measures the sizes and latencies of the caches.

use std::hint::spin_loop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use pcmdimm_cpu::Config;
use pcmdimm_units::{LINE_SIZE, Size, Time};

use crate::pointer_chase::ChaseRegion;
use crate::timing::{CycleClock, find_knee, measure_ns};

const MAX_CACHE_COUNT: u8 = 8;
/// The limit of `cpu.l1_ways` and `cpu.l2_ways`.
const MAX_WAY_COUNT: u32 = 16;
/// The last level's size is searched in this many quadratically growing steps.
const SIZE_STEP_COUNT: u64 = 12;

/// A cache, as Linux reports it.
struct CacheInfo {
    level: u8,
    is_instruction_cache: bool,
    size: Size,
    way_count: u32,
}

/// Stores the host's cache sizes, associativities and latencies in `cpu`.
pub(crate) fn measure_caches(clock: CycleClock, region: &mut ChaseRegion, cpu: &mut Config) {
    let mut last_level_size = cpu.cache_size;
    for cache in (0..MAX_CACHE_COUNT).filter_map(read_cache_info) {
        match cache.level {
            1 if cache.is_instruction_cache => cpu.instruction_cache_size = cache.size,
            1 => {
                cpu.l1_size = cache.size;
                cpu.l1_ways = cache.way_count.clamp(1, MAX_WAY_COUNT);
            }
            2 => {
                cpu.l2_size = cache.size;
                cpu.l2_ways = cache.way_count.clamp(1, MAX_WAY_COUNT);
            }
            _ => last_level_size = cache.size,
        }
    }
    let l2_bytes = cpu.l2_size.bytes();
    let mut time_load = |size: u64| {
        region
            .link_lines(size.min(ChaseRegion::SIZE))
            .time_dependent_load()
    };
    cpu.l2_cycles = clock.to_cycles(time_load((4 * cpu.l1_size.bytes()).min(l2_bytes / 2)));
    cpu.cache_latency = Time::from_ns(time_load(5 * l2_bytes / 2).round() as u64);

    // A virtual machine gets only a part of the last level, so its usable size is measured.
    let min_size = 2 * l2_bytes;
    let max_size = (2 * last_level_size.bytes()).clamp(8 * l2_bytes, ChaseRegion::SIZE);
    let sizes = (0..=SIZE_STEP_COUNT)
        .map(|step| min_size + (max_size - min_size) * step.pow(2) / SIZE_STEP_COUNT.pow(2))
        .map(|size| size - size % l2_bytes);
    cpu.cache_size = Size::new(find_knee(sizes, time_load))
        .min(last_level_size)
        .max(cpu.l2_size);
    if std::thread::available_parallelism().is_ok_and(|core_count| core_count.get() > 1) {
        cpu.coherence_latency = Time::from_ns(time_line_transfer().round() as u64);
    }
}

/// Reads cache number `index` of the first CPU from sysfs. A cache of under 16 lines is ignored.
fn read_cache_info(index: u8) -> Option<CacheInfo> {
    let read_attribute = |name: &str| {
        let path = format!("/sys/devices/system/cpu/cpu0/cache/index{index}/{name}");
        Some(std::fs::read_to_string(path).ok()?.trim().to_owned())
    };
    let cache = CacheInfo {
        level: read_attribute("level")?.parse().ok()?,
        is_instruction_cache: read_attribute("type")? == "Instruction",
        size: Size::kib(read_attribute("size")?.strip_suffix('K')?.parse().ok()?),
        way_count: read_attribute("ways_of_associativity")?.parse().ok()?,
    };
    (cache.size.bytes() >= 16 * LINE_SIZE).then_some(cache)
}

/// Returns the nanoseconds to transfer a line between cores. Two threads take turns to increment a
/// counter. Each increment has two transfers: one for the store, and one for the other thread's
/// load.
fn time_line_transfer() -> f64 {
    const ROUND_TRIP_COUNT: u64 = 2000;
    const SPINS_PER_YIELD: u32 = 1 << 12;
    const STOP: u64 = u64::MAX;
    let counter = AtomicU64::new(0);
    let wait_for_parity = |parity: u64| {
        for spin_count in 1u32.. {
            match counter.load(Acquire) {
                count if count == STOP || count % 2 == parity => return count,
                _ if spin_count.is_multiple_of(SPINS_PER_YIELD) => std::thread::yield_now(),
                _ => spin_loop(),
            }
        }
        STOP
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let count = wait_for_parity(1)
                && count != STOP
            {
                counter.store(count + 1, Release);
            }
        });
        let transfer_ns = measure_ns(4 * ROUND_TRIP_COUNT, || {
            for _ in 0..ROUND_TRIP_COUNT {
                counter.store(wait_for_parity(0) + 1, Release);
            }
        });
        wait_for_parity(0);
        counter.store(STOP, Release);
        transfer_ns
    })
}
