//! Every setting changes an observable result, or gets a warning where it cannot.

use std::collections::BTreeSet;

use pcmdimm_controller::{BankQueue, Scheduler};
use pcmdimm_device::{
    Device, DeviceOptions, Profile, Request, Settings, SubmitError, Time, add_leveller,
    add_scheduler,
};
use serde_json::{Value, json};

use crate::policies::AlwaysSwap;
use crate::{
    SMALL_REGION_SIZE, TempImage, assert_contains_all, execute_request, make_small, open_device,
    parse_options, set_all,
};

/// The keys of the CPU model and of replay, which a `Device` only carries. The tests of the crates
/// that use them cover them.
const EXCLUDED_PREFIXES: [&str; 2] = ["cpu.", "trace."];

/// Assignments that each change the results of one workload on one module.
struct EffectGroup {
    /// Runs a workload, and returns everything that is compared.
    observe: fn(&DeviceOptions) -> Value,
    profile: &'static str,
    /// The assignments that both runs share, separated by whitespace.
    base: &'static str,
    /// The assignments to test one at a time, separated by whitespace.
    changes: &'static str,
}

const GROUPS: &[EffectGroup] = &[
    EffectGroup {
        observe: observe_traffic,
        profile: "pcm-buffered",
        base: "",
        changes: "channels=2 far.size=512KiB block.size=512KiB bios.size=4KiB tpm.size=4KiB
            media.read_latency=80ns media.write_latency=300ns media.endurance=1e6
            media.bits_per_cell=2 media.banks=8 media.buffer_width=1KiB media.buffer_rows=2
            media.partial_writes=none media.destructive_reads=true media.prefetch=true
            media.cycle=5ns media.burst=20ns media.t_cl=20ns media.t_wl=20ns media.t_ccd=30ns
            media.t_wtr=30ns media.t_wr=200ns media.t_rtp=200ns media.t_rrd_act=50ns
            media.t_rrd_pre=200ns media.energy.array_read=5pJ media.energy.array_write=5pJ
            media.energy.buffer_read=5pJ media.energy.buffer_write=5pJ media.energy.background=1pJ
            media.energy.process_nm=40 scheduler.policy=fcfs scheduler.window=2
            scheduler.max_bypasses=1 scheduler.non_blocking_reads=true translation.entries=4
            persistence.domain=queue persistence.fence_suspends_reads=true
            link.latency=30ns link.bandwidth=1GB/s link.write_interval=500ns link.handshake=30ns
            link.ids=4 link.read_credits=2 link.write_credits=2 link.persistent_credits=1
            link.error_rate=0.05 near.size=32KiB usage_tracking.pre_read=true
            ecc.spares=4KiB ecc.scrub_interval=1s wear.leveling=start-gap
            own.scheduler=newest-first assumed.energy=true assumed.lifetime=true",
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "pcm-buffered",
        base: "channels=2 media.bits_per_cell=2 media.partial_writes=word
            media.energy.process_nm=40 scheduler.non_blocking_reads=true translation.entries=4
            link.error_rate=0.05 link.write_interval=100ns",
        changes: "seed=1 media.two_bit.read_time=3 media.two_bit.write_time=3
            media.two_bit.read_energy=3 media.two_bit.write_energy=3 media.two_bit.wear=3
            media.t_dirty=20ns media.energy.halving_gain=2 media.endurance_gain=10
            media.partitions=2 translation.block_size=64KiB translation.miss_latency=200ns
            link.interleave=16KiB link.retrain=5us link.read_interval=100ns link.turnaround=500ns",
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "dram",
        base: "",
        changes: "media.energy.capacity_share=0.5",
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "hybrid",
        base: "media.energy.process_nm=40 near.size=16KiB near.pinned_size=4KiB",
        changes: r#"near.start=empty near.mode=bypass near.ways=1 near.block_size=256B
            near.ranges=[{start="0B",size="128KiB",mode="bypass"}] near.allocate=writes
            near.pinned_start=64KiB near.pinned_size=8KiB near.scratchpad_size=4KiB
            near.write_buffer_size=4KiB near.read_latency=30ns near.write_latency=30ns
            near.row_miss_latency=60ns near.tag_latency=5ns near.tag_cache_entries=1
            near.bandwidth=1GB/s near.banks=1 near.row_size=512B near.energy.read=5pJ
            near.energy.write=5pJ near.energy.row_miss=5pJ near.energy.tag=5pJ
            near.energy.background=1J near.energy.capacity_share=0.5 near.energy.halving_gain=2
            link.speculative_reads=never link.topology=unified
            backup.energy=1uJ backup.volatile_media=true backup.start=128KiB backup.size=64KiB
            backup.watts=10 backup.dram_rate=100MB/s backup.link_rate=100MB/s
            backup.flash_latency=1ms backup.buffer_size=4KiB"#,
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "hybrid",
        base: "near.size=0 wear.swap_after=8",
        changes: "near.alone=true wear.block_size=1KiB wear.move_latency=50us wear.swap_after=16
            wear.candidates=1 own.leveller=always usage_tracking.placement=host",
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "pcm-buffered",
        base: "wear.leveling=start-gap wear.gap_interval=1 usage_tracking.enabled=true
            usage_tracking.placement=host",
        changes: "wear.gap_interval=2 wear.region_size=64KiB wear.randomize=false
            usage_tracking.byte_time=10ns",
    },
    EffectGroup {
        observe: observe_aged_traffic,
        profile: "pcm-buffered",
        base: "media.bits_per_cell=2 media.endurance=6000 media.ageing.level_spread=0.14
            usage_tracking.enabled=true usage_tracking.set_size=4KiB ecc.spares=4KiB",
        changes: r#"media.ageing.enabled=false media.ageing.endurance_variation=0.2
            media.ageing.window_loss=0.3
            media.ageing.hardening=1 media.ageing.stress_exponent=4 media.ageing.level_spread=0.1
            media.ageing.drift=[0.01,0.05,0.1,0.15] media.ageing.drift_variation=0.4
            usage_tracking.enabled=false usage_tracking.decoder=interleaved
            usage_tracking.set_size=64KiB usage_tracking.read_decoder=interleaved
            usage_tracking.read_set_size=64B usage_tracking.signatures=[{from_writes=0}]
            usage_tracking.thresholds=[{after="0s",log_ohms=[3.5,4.5,5.5]}]
            ecc.correctable_bits=8 ecc.correction_latency=200ns ecc.retire_at=1 ecc.scrub_at=4"#,
    },
    EffectGroup {
        observe: observe_aged_traffic,
        profile: "pcm-buffered",
        base: "media.bits_per_cell=2 media.endurance=6000 media.ageing.level_spread=0.14
            usage_tracking.enabled=true ecc.spares=4KiB usage_tracking.decoder=address-bits usage_tracking.address_bits=0x30000",
        changes: "usage_tracking.address_bits=0x3ffc0 usage_tracking.read_address_bits=0x3ffc0",
    },
    EffectGroup {
        observe: observe_traffic,
        profile: "pcm-buffered",
        base: "media.bits_per_cell=2 media.endurance=40 usage_tracking.enabled=true
            usage_tracking.decoder=row-column usage_tracking.set_size=512B",
        changes: "usage_tracking.row_weight=1",
    },
    EffectGroup {
        observe: observe_aged_traffic,
        profile: "pcm-buffered",
        base: "media.endurance=900 ecc.spares=4KiB",
        changes: "media.ageing.stuck_spacing=0.005",
    },
    EffectGroup {
        observe: observe_restart,
        profile: "nvdimm-n",
        base: "backup.energy=1mJ backup.buffer_size=4KiB image.journal_size=1MiB",
        changes: "backup.slots=1 backup.buffers=1 backup.timed_restore=true
            image.sync_on_flush=false image.journal_size=2MiB image.cache_size=16KiB",
    },
];

struct NewestFirst;

impl Scheduler for NewestFirst {
    fn choose(&mut self, queue: &BankQueue) -> usize {
        queue.waiting.len() - 1
    }
}

/// Submits a fixed mix of requests as fast as the module accepts them. The addresses are a blend of
/// random lines, a sequential stream and a few hot rows.
fn run_traffic(device: &mut Device) {
    let mut rng = fastrand::Rng::with_seed(1);
    for index in 0..600 {
        let line = match index / 25 % 3 {
            0 => rng.u64(..2 * SMALL_REGION_SIZE / 64),
            1 => index,
            _ => rng.u64(..64),
        };
        let data = [rng.u8(..); 64];
        let request = match rng.u8(..40) {
            0 => Request::fence(),
            1..20 => Request::read(line * 64, 64),
            20..32 => Request::write(line * 64, &data),
            _ => Request::persistent_write(line * 64, &data),
        };
        while let Err(error) = device.submit(device.now(), request) {
            assert_eq!(error, SubmitError::Busy);
            device.wait();
            while device.take_completion().is_some() {}
        }
    }
    while device.wait() {
        while device.take_completion().is_some() {}
    }
}

/// Cuts the power. Returns the statistics and the regions, without the parts that echo the settings.
fn collect_results(mut device: Device) -> Value {
    let regions = device.build_status_report().json["regions"].take();
    let mut statistics = json!(device.power_cut().unwrap());
    statistics["config"].take();
    statistics["warnings"].take();
    json!([statistics, regions])
}

fn observe_traffic(options: &DeviceOptions) -> Value {
    let mut device = open_device(options);
    run_traffic(&mut device);
    // Gives the patrol scrub time to run.
    device.advance(device.now() + Time::from_us(100_000));
    collect_results(device)
}

/// Repeats the traffic on cells with 850 writes of wear, and again after they have drifted.
fn observe_aged_traffic(options: &DeviceOptions) -> Value {
    let mut device = open_device(options);
    device.age(Time::ZERO, 850).unwrap();
    run_traffic(&mut device);
    device.age("1h".parse().unwrap(), 0).unwrap();
    run_traffic(&mut device);
    collect_results(device)
}

/// Saves an image's module to flash, runs the traffic, cuts the power, and starts the module again.
/// The results include the state of the file before the cut.
fn observe_restart(options: &DeviceOptions) -> Value {
    /// The journal's first record, which says how far the journal is synced.
    const SYNC_MARK: std::ops::Range<usize> = 8192..8192 + 24;
    let image = TempImage::new();
    let options = options.clone().image(&image.path);
    let mut device = open_device(&options);
    device.save_to_flash().unwrap();
    run_traffic(&mut device);
    execute_request(&mut device, Request::flush());
    let file = image.read_file();
    let first_results = collect_results(device);
    json!([
        file.len(),
        file[SYNC_MARK],
        first_results,
        observe_traffic(&options)
    ])
}

#[test]
fn every_setting_changes_a_result() {
    add_scheduler("newest-first", |_| NewestFirst);
    add_leveller("always", |_| AlwaysSwap);
    let mut ineffective_changes = Vec::new();
    for group in GROUPS {
        let base = set_all(
            make_small(DeviceOptions::new().profile(group.profile)),
            group.base,
        );
        let base_results = (group.observe)(&base);
        assert!(
            (group.observe)(&base) == base_results,
            "the results are not repeatable"
        );
        for change in group.changes.split_whitespace() {
            if (group.observe)(&base.clone().set(change)) == base_results {
                ineffective_changes.push(change);
            }
        }
    }
    assert_eq!(ineffective_changes, [""; 0]);
}

#[test]
fn every_key_has_a_row_in_the_table() {
    let tested_keys: BTreeSet<_> = GROUPS
        .iter()
        .flat_map(|group| group.changes.split_whitespace())
        .filter_map(|change| change.split('=').next())
        .collect();
    let entries = Settings::default().to_entries();
    let untested_keys: Vec<_> = entries
        .iter()
        .map(|(key, _)| key.as_str())
        .filter(|key| !tested_keys.contains(key))
        .filter(|key| {
            !EXCLUDED_PREFIXES
                .iter()
                .any(|prefix| key.starts_with(prefix))
        })
        .collect();
    assert_eq!(untested_keys, [""; 0]);
}

fn list_ineffective_keys(module: &str) -> Vec<String> {
    let settings = parse_options(module).resolve_settings().unwrap();
    let keys = settings.find_ineffective_keys().into_iter();
    keys.map(|(key, _)| key).collect()
}

#[test]
fn only_changed_keys_without_an_effect_are_listed() {
    for (module, expected) in [
        (
            "pcm-buffered near.ways=8 wear.swap_after=9",
            "near.ways wear.swap_after",
        ),
        (
            "hybrid wear.gap_interval=5 near.ways=8",
            "wear.gap_interval",
        ),
        (
            "plain-dram media.write_latency=1us near.banks=4",
            "media.write_latency",
        ),
        ("hybrid near.size=0 wear.leveling=none", ""),
    ] {
        assert_eq!(list_ineffective_keys(module).join(" "), expected);
    }
    for profile in Profile::ALL {
        assert!(list_ineffective_keys(profile.name()).is_empty());
    }
}

#[test]
fn setting_without_an_effect_gets_a_warning() {
    let mut device = open_device(&parse_options("pram near.ways=8"));
    let expected = "warning: near.ways = 8 has no effect: the module has no near";
    assert_contains_all(&device.statistics().summary(), &[expected]);
}
