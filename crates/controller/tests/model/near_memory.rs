//! The cache's modes, pinned memory, the scratchpad and the write buffer.

use pcmdimm_controller::{
    AllocationPolicy, BusTopology, CacheMode, Config, Controller, Kind, ModeRange,
    PersistenceDomain, Region, Request, Size, Time,
};

use crate::support::{
    create_cached_module, execute_concurrently, measure_idle_latency_ns, read_bytes,
};

/// Runs until idle, and returns the cache's hits and the media's write bursts.
fn count_hits_and_media_writes(module: &mut Controller) -> (u64, u64) {
    module.run_until_idle();
    let statistics = module.statistics();
    (statistics.near.hits, statistics.media.write_bursts)
}

/// Creates a cached module in which a power cut loses only what has not left near memory.
fn create_module_with_durable_queues(configure: impl FnOnce(&mut Config)) -> Controller {
    create_cached_module(|config| {
        config.persistence.domain = PersistenceDomain::Queue;
        configure(config);
    })
}

#[test]
fn each_mode_has_its_own_hits_and_media_writes() {
    for (mode, expected) in [
        (CacheMode::WriteBack, (2, 0)),
        (CacheMode::Bypass, (0, 1)),
        (CacheMode::ReadCacheWriteBypass, (1, 1)),
        (CacheMode::ReadCacheWriteThrough, (2, 1)),
    ] {
        let mut module = create_cached_module(|config| config.near.mode = mode);
        read_bytes(&mut module, 0, 64);
        module.execute(Request::write(0, &[7; 64])).unwrap();
        assert_eq!(read_bytes(&mut module, 0, 64), [7; 64]);
        assert_eq!(
            count_hits_and_media_writes(&mut module),
            expected,
            "{mode:?}"
        );
    }
}

#[test]
fn a_range_overrides_the_default_mode() {
    let mut module = create_module_with_durable_queues(|config| {
        config.near.ranges = vec![ModeRange::new(4096..8192, CacheMode::Bypass)]
    });
    module.execute(Request::write(0, &[1; 3 * 4096])).unwrap();
    module.power_cut();
    assert_eq!(
        read_bytes(&mut module, 0, 3 * 4096),
        [[0; 4096], [1; 4096], [0; 4096]].concat()
    );
}

#[test]
fn leaving_write_back_sends_the_dirty_blocks_to_the_media() {
    let mut module = create_module_with_durable_queues(|_| {});
    module.execute(Request::write(4032, &[1; 128])).unwrap();
    module.set_mode(0..4096, CacheMode::Bypass).unwrap();
    module.power_cut();
    assert_eq!(
        read_bytes(&mut module, 4032, 128),
        [[1; 64], [0; 64]].concat()
    );
}

#[test]
fn a_mode_range_must_be_whole_pages_of_the_module() {
    let mut module = create_cached_module(|_| {});
    assert_eq!(
        module
            .set_mode(100..4196, CacheMode::Bypass)
            .unwrap_err()
            .key,
        "near.ranges.start"
    );
    assert_eq!(
        module
            .set_mode(0..u64::MAX, CacheMode::Bypass)
            .unwrap_err()
            .key,
        "near.ranges.size"
    );
}

#[test]
fn the_least_recently_used_block_is_evicted_with_its_bytes() {
    let mut module = create_module_with_durable_queues(|config| config.near.ways = 2);
    // The three addresses share a set.
    let [first, second, third] = [0, 32 << 10, 64 << 10];
    module.execute(Request::write(first, &[1; 64])).unwrap();
    module.execute(Request::write(second, &[2; 64])).unwrap();
    read_bytes(&mut module, first, 64);
    read_bytes(&mut module, third, 64);
    module.power_cut();
    assert_eq!(
        (
            read_bytes(&mut module, first, 1),
            read_bytes(&mut module, second, 1)
        ),
        (vec![0], vec![2])
    );
}

#[test]
fn a_write_only_cache_ignores_read_misses() {
    let mut module = create_cached_module(|config| config.near.allocate = AllocationPolicy::Writes);
    read_bytes(&mut module, 0, 64);
    read_bytes(&mut module, 0, 64);
    assert_eq!(module.statistics().near.hits, 0);
    module.execute(Request::write(0, &[1; 64])).unwrap();
    read_bytes(&mut module, 0, 64);
    assert_eq!(module.statistics().near.hits, 1);
}

#[test]
fn a_hit_on_a_block_waits_for_its_fill() {
    let mut module = create_cached_module(|config| config.near.block_size = Size::new(256));
    let completions =
        execute_concurrently(&mut module, &[Request::read(0, 64), Request::read(64, 64)]);
    assert_eq!(module.statistics().near.hits, 1);
    assert_eq!(completions[0].completed, completions[1].completed);
    assert!(
        measure_idle_latency_ns(&mut module, Request::read(128, 64))
            < completions[0].latency().as_ns_f64() / 2.0
    );
}

#[test]
fn pinned_memory_never_touches_the_media_until_shut_down() {
    let mut module = create_cached_module(|config| {
        config.near.pinned_start = Size::kib(8);
        config.near.pinned_size = Size::kib(16);
    });
    module.write_untimed(8192, b"old").unwrap();
    assert_eq!(read_bytes(&mut module, 8192, 3), b"old");
    module.execute(Request::write(8192, b"new")).unwrap();
    assert_eq!(module.statistics().media.array_reads, 0);
    read_bytes(&mut module, 1 << 19, 1 << 19);
    assert_eq!(count_hits_and_media_writes(&mut module), (0, 0));
    module.shut_down();
    assert_eq!(read_bytes(&mut module, 8192, 3), b"new");
}

#[test]
fn the_scratchpad_is_fast_and_volatile() {
    let mut module = create_cached_module(|config| config.near.scratchpad_size = Size::kib(8));
    let start = module.region_range(Region::Scratchpad).start;
    module.execute(Request::write(start, b"note")).unwrap();
    assert_eq!(read_bytes(&mut module, start, 4), b"note");
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::read(start, 64)),
        22.5
    );
    module.shut_down();
    assert_eq!(read_bytes(&mut module, start, 4), [0; 4]);
}

#[test]
fn the_write_buffer_hides_slow_writes_and_drains_by_itself() {
    let measure_max_latency = |write_buffer| {
        let mut module = create_cached_module(|config| {
            config.near.mode = CacheMode::Bypass;
            config.near.write_buffer_size = write_buffer;
            config.media.buffer_rows = 0;
            config.media.write_latency = Time::from_us(20);
        });
        let writes: Vec<_> = (0..32)
            .map(|line| Request::write(line * 64, &[9; 64]))
            .collect();
        let slowest = execute_concurrently(&mut module, &writes)
            .pop()
            .unwrap()
            .latency();
        module.run_until_quiescent();
        module.power_cut();
        assert_eq!(read_bytes(&mut module, 0, 32 * 64), [9; 32 * 64]);
        slowest
    };
    assert!(measure_max_latency(Size::kib(8)) < Time::from_us(1));
    assert!(measure_max_latency(Size::ZERO) > Time::from_us(100));
}

#[test]
fn hits_wait_for_media_bursts_only_on_a_unified_channel() {
    let measure_hit_latency = |topology| {
        let mut module = create_cached_module(|config| {
            config.link.topology = topology;
            config.near.ranges = vec![ModeRange::new(4096..8192, CacheMode::Bypass)];
        });
        read_bytes(&mut module, 0, 64);
        module
            .submit(module.now() + Time::from_us(1), Request::read(4096, 4096))
            .unwrap();
        module.advance(module.now() + Time::from_ns(100));
        module
            .execute(Request::read(0, 64))
            .unwrap()
            .latency()
            .as_ns_f64()
    };
    assert_eq!(measure_hit_latency(BusTopology::Split), 22.5);
    assert!(measure_hit_latency(BusTopology::Unified) > 100.0);
}

#[test]
fn a_long_request_has_the_same_hits_and_write_backs_as_its_lines() {
    for seed in 0..20 {
        let count_cache_events = |chunk_size: u64| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut module = create_cached_module(|config| {
                config.near.ways = rng.u32(1..=5);
                config.near.allocate = if rng.bool() {
                    AllocationPolicy::All
                } else {
                    AllocationPolicy::Writes
                };
            });
            for _ in 0..200 {
                let kind = [Kind::Read, Kind::Write, Kind::PersistentWrite][rng.usize(..3)];
                let len = if rng.u8(..8) == 0 { 64 } else { 4096 };
                let start = rng.u64(..(160 << 10) / len) * len;
                for address in (start..start + len).step_by(chunk_size as usize) {
                    module
                        .execute(Request::without_data(kind, address, chunk_size.min(len)))
                        .unwrap();
                }
            }
            let near = module.statistics().near;
            (near.hits, near.misses, near.write_backs)
        };
        assert_eq!(
            count_cache_events(4096),
            count_cache_events(64),
            "seed {seed}"
        );
    }
}

#[test]
fn a_hit_does_not_wait_for_a_flush_that_reuses_the_id_of_its_fill() {
    let mut module = create_cached_module(|config| config.media.write_latency = Time::from_us(20));
    read_bytes(&mut module, 0, 64);
    module.execute(Request::write(6144, &[1; 64])).unwrap();
    let completions = execute_concurrently(
        &mut module,
        &[Request::flush_range(0, 8192), Request::read(0, 64)],
    );
    assert!(
        completions[0].tag == 1 && completions[0].latency() < Time::from_ns(100),
        "{completions:?}"
    );
}

#[test]
fn write_backs_at_shut_down_are_counted_separately_and_take_no_elapsed_time() {
    let mut module = create_cached_module(|_| {});
    module.execute(Request::write(0, &[1; 96 << 10])).unwrap();
    module.run_until_idle();
    let elapsed = module.statistics().elapsed_ns;
    module.shut_down();
    let statistics = module.statistics();
    assert_eq!(
        (
            statistics.near.write_backs,
            statistics.near.shutdown_write_backs
        ),
        (1536, 1024)
    );
    assert_eq!(
        (statistics.media.bytes_written, statistics.elapsed_ns),
        (96 << 10, elapsed)
    );
}
