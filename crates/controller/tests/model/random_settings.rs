//! Random settings, for the property tests.

use fastrand::Rng;
use pcmdimm_controller::{
    AllocationPolicy, BusTopology, CacheMode, Config, Energy, Leveling, ModeRange, NearStart,
    PartialWrites, PersistenceDomain, Rate, SchedulerPolicy, Size, SpeculationPolicy, Time,
};
use pcmdimm_units::PAGE_SIZE;

pub(crate) const MODES: [CacheMode; 4] = [
    CacheMode::WriteBack,
    CacheMode::Bypass,
    CacheMode::ReadCacheWriteBypass,
    CacheMode::ReadCacheWriteThrough,
];

pub(crate) fn choose_one<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn random_page_range(rng: &mut Rng, capacity: u64) -> std::ops::Range<u64> {
    let first = rng.u64(..capacity / PAGE_SIZE);
    first * PAGE_SIZE..rng.u64(first + 1..=capacity / PAGE_SIZE) * PAGE_SIZE
}

fn randomize_media(rng: &mut Rng, config: &mut Config) {
    let media = &mut config.media;
    media.banks = 1 << rng.u32(..4);
    media.partitions = rng.u32(1..=16);
    media.buffer_width = Size::new(64 << rng.u32(..7));
    media.buffer_rows = rng.u32(..5);
    media.partial_writes = choose_one(
        rng,
        &[
            PartialWrites::None,
            PartialWrites::Line,
            PartialWrites::Word,
        ],
    );
    media.destructive_reads = rng.u8(..4) == 0;
    media.prefetch = rng.bool();
    media.read_latency = Time::from_ns(rng.u64(..100));
    media.write_latency = Time::from_ns(rng.u64(..500));
    media.burst = Time::from_ns(rng.u64(1..12));
    let delays = [
        &mut media.t_cl,
        &mut media.t_wl,
        &mut media.t_ccd,
        &mut media.t_wtr,
        &mut media.t_wr,
        &mut media.t_rtp,
        &mut media.t_rrd_act,
        &mut media.t_rrd_pre,
    ];
    for delay in delays {
        *delay = Time::from_ticks(rng.u64(..200));
    }
    config.scheduler.policy = choose_one(
        rng,
        &[
            SchedulerPolicy::Fcfs,
            SchedulerPolicy::FrFcfs,
            SchedulerPolicy::ReadsFirst,
        ],
    );
    config.scheduler.window = choose_one(rng, &[1, 3, 16, 64]);
    config.scheduler.max_bypasses = rng.u32(..6);
    config.scheduler.non_blocking_reads = rng.bool();
    config.translation.entries = choose_one(rng, &[0, 3]);
    config.persistence.domain = choose_one(
        rng,
        &[
            PersistenceDomain::Queue,
            PersistenceDomain::Buffer,
            PersistenceDomain::Array,
        ],
    );
}

fn randomize_link(rng: &mut Rng, config: &mut Config) {
    let link = &mut config.link;
    link.latency = Time::from_ns(choose_one(rng, &[0, 15]));
    link.handshake = Time::from_ns(choose_one(rng, &[0, 9]));
    link.bandwidth = Rate::new(choose_one(rng, &[0, 5_000_000_000]));
    link.speculative_reads = choose_one(
        rng,
        &[
            SpeculationPolicy::Never,
            SpeculationPolicy::Marked,
            SpeculationPolicy::Always,
        ],
    );
    link.ids = rng.u32(1..24);
    link.read_credits = rng.u32(1..16);
    link.write_credits = rng.u32(1..16);
    link.persistent_credits = rng.u32(1..16);
    link.interleave = Size::new(config.media.buffer_width.bytes() << rng.u32(..3));
    link.topology = choose_one(rng, &[BusTopology::Split, BusTopology::Unified]);
    link.error_rate = choose_one(rng, &[0.0, 0.0, 0.03]);
    link.retrain = Time::from_ns(rng.u64(..300));
}

fn randomize_near(rng: &mut Rng, config: &mut Config) {
    let capacity = config.capacity().bytes();
    let near = &mut config.near;
    near.ways = rng.u32(1..=5);
    near.block_size =
        Size::new(choose_one(rng, &[32, 64, 64, 256, 1024])).min(config.link.interleave);
    near.mode = choose_one(
        rng,
        &[CacheMode::WriteBack, choose_one(&mut rng.clone(), &MODES)],
    );
    near.ranges = (0..rng.u8(..3))
        .map(|_| ModeRange::new(random_page_range(rng, capacity), choose_one(rng, &MODES)))
        .collect();
    near.allocate = choose_one(rng, &[AllocationPolicy::All, AllocationPolicy::Writes]);
    near.pinned_start = Size::new(rng.u64(..8) * PAGE_SIZE);
    for size in [
        &mut near.pinned_size,
        &mut near.scratchpad_size,
        &mut near.write_buffer_size,
    ] {
        *size = Size::new(choose_one(rng, &[0, 0, PAGE_SIZE, 2 * PAGE_SIZE]));
    }
    let sets = choose_one(rng, &[0, 1, 3, 4, 16]);
    let cache = (near.block_size.bytes() * u64::from(near.ways * config.channels) * sets)
        .min(24 * PAGE_SIZE);
    near.size = Size::new(
        cache
            + near.pinned_size.bytes()
            + near.scratchpad_size.bytes()
            + near.write_buffer_size.bytes(),
    )
    .into();
}

/// Returns settings for a small module with random media, link and near memory.
pub(crate) fn random_config(rng: &mut Rng) -> Config {
    let mut config = Config::default();
    config.seed = rng.u64(..1000);
    config.channels = choose_one(rng, &[1, 1, 2, 3]);
    config.far.size = Size::kib(96);
    config.block.size = Size::kib(32);
    config.bios.size = Size::kib(4);
    randomize_media(rng, &mut config);
    randomize_link(rng, &mut config);
    randomize_near(rng, &mut config);
    config
}

/// Like [`random_config`], but also varies wear levelling, backup energy, usage tracking, the bits
/// per cell, and near memory's initial contents and tag cache.
pub(crate) fn random_full_config(rng: &mut Rng) -> Config {
    let mut config = random_config(rng);
    let wear = &mut config.wear;
    wear.leveling = choose_one(
        rng,
        &[Leveling::None, Leveling::StartGap, Leveling::HotCold],
    );
    wear.swap_after = rng.u64(2..40);
    wear.gap_interval = rng.u64(1..8);
    wear.block_size = Size::new(64 << rng.u32(..8));
    wear.region_size = Size::new(wear.block_size.bytes() * rng.u64(1..60));
    config.backup.energy = choose_one(rng, &[Energy::ZERO, Energy::from_joules(45.0)]);
    config.persistence.domain =
        choose_one(rng, &[config.persistence.domain, PersistenceDomain::Auto]);
    config.persistence.fence_suspends_reads = rng.bool();
    config.usage_tracking.enabled = rng.bool();
    config.usage_tracking.pre_read = rng.u8(..3) == 0;
    config.media.bits_per_cell = choose_one(rng, &[1, 1, 2]);
    config.near.start = choose_one(
        rng,
        &[NearStart::Empty, NearStart::Empty, NearStart::Steady],
    );
    config.near.tag_cache_entries = choose_one(rng, &[0, 4]);
    config
}

/// Runs `check` with `seed_count` seeds, and names the seed for which it panics.
pub(crate) fn for_each_seed(seed_count: u64, check: impl Fn(&mut Rng) + std::panic::RefUnwindSafe) {
    for seed in 0..seed_count {
        let result = std::panic::catch_unwind(|| check(&mut Rng::with_seed(seed)));
        assert!(result.is_ok(), "seed {seed} fails");
    }
}
