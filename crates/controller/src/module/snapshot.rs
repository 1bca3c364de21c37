//! Builds [`ModelStatistics`] from the counters of the module's parts.

use pcmdimm_media::MediaActivity;
use pcmdimm_media::area::{dirty_bits_area, dram_area, pcm_area};
use pcmdimm_units::{Energy, LINE_SIZE, Size, Time};

use crate::far::RunProgress;
use crate::statistics::{
    BandwidthStatistics, EnergyStatistics, ErrorStatistics, LinkStatistics, MediaStatistics,
    ModelStatistics, NearStatistics, PowerStatistics,
};
use crate::system::MemorySystem;
use crate::timing::background_energy_factor;
use crate::{BackupStatus, Config};

/// The area of a PCM cell in F². Lee takes the smallest cell with a bipolar access transistor.
const PCM_CELL_AREA: f64 = 9.0;

/// The cache counts as never filled while its evictions and the writes to the media are each below
/// one part in this many.
const NEVER_FILLED_RATIO: u64 = 10;

/// Returns the current statistics of `system`, which has been on for `powered_time` in its life.
pub(super) fn collect_statistics(
    config: &Config,
    system: &MemorySystem,
    backup: &BackupStatus,
    powered_time: Time,
) -> ModelStatistics {
    let MemorySystem {
        timing, data_path, ..
    } = system;
    let counters = &timing.counters;
    let progress = RunProgress {
        now: timing.now,
        elapsed: timing.elapsed_time(),
        powered_time,
        had_requests: timing.transactions.opened_count() > 0,
    };
    let elapsed_ns = progress.elapsed.as_ns_f64();
    let requests = counters.request_statistics();
    let read = per_second(requests.read.bytes as f64, elapsed_ns);
    let write = per_second(requests.write.bytes as f64, elapsed_ns);
    let activity = collect_media_activity(config, system);
    let energy_pj = compute_energy(config, system, &activity);
    let channel_credits = timing.transactions.credits().iter();
    ModelStatistics {
        elapsed_ns,
        near: collect_near_statistics(system, requests.write.bytes),
        requests,
        bytes_per_s: BandwidthStatistics {
            total: read + write,
            read,
            write,
        },
        time_ns: counters.latency_breakdown(),
        timeline: counters.timeline_until(timing.now),
        link: LinkStatistics {
            in_flight: channel_credits
                .map(|credits| config.link.ids - credits.free_ids())
                .sum(),
            ..counters.link_statistics()
        },
        media: to_media_statistics(config, &activity),
        power_w: compute_power(&energy_pj, elapsed_ns),
        energy_pj,
        wear: data_path.far.wear_statistics(config, progress),
        backup: backup.clone(),
        errors: ErrorStatistics {
            uncorrectable: counters.poisoned_requests,
            ..data_path.far.error_statistics()
        },
        usage_tracking: data_path.far.usage_statistics(),
    }
}

/// Returns near memory's statistics for a run whose requests wrote `host_bytes_written` bytes.
fn collect_near_statistics(system: &MemorySystem, host_bytes_written: u64) -> NearStatistics {
    let MemorySystem {
        timing, data_path, ..
    } = system;
    let near = data_path.near.collect_statistics();
    // Write-through and flushes send writes to the media even if the cache has free blocks.
    let far_bytes_written = data_path.far.submitted_line_count() * LINE_SIZE;
    NearStatistics {
        mode_changes: timing.counters.mode_changes,
        shutdown_write_backs: timing.counters.shutdown_write_backs,
        bytes_read: timing.dram.activity.bytes_read,
        bytes_written: timing.dram.activity.bytes_written,
        never_filled: near.evictions * NEVER_FILLED_RATIO < near.allocations
            && far_bytes_written * NEVER_FILLED_RATIO <= host_bytes_written,
        ..near
    }
}

/// Returns the activity of the banks, plus that of the untimed accesses that bypassed them.
fn collect_media_activity(config: &Config, system: &MemorySystem) -> MediaActivity {
    let (bytes_read, bytes_written) = system.data_path.far.untimed_bytes();
    let mut activity = system
        .timing
        .media
        .activity()
        .with_untimed_bytes(bytes_read, bytes_written);
    let rows_read = bytes_read / config.media.buffer_width.bytes();
    activity.array_reads = activity.array_reads.saturating_add(rows_read);
    activity.read_bursts = activity.read_bursts.saturating_add(bytes_read / LINE_SIZE);
    activity.write_bursts = activity
        .write_bursts
        .saturating_add(bytes_written / LINE_SIZE);
    activity
}

fn to_media_statistics(config: &Config, activity: &MediaActivity) -> MediaStatistics {
    MediaStatistics {
        bytes_read: activity.bytes_read,
        bytes_written: activity.bytes_written,
        array_reads: activity.array_reads,
        array_writes: activity.array_writes,
        read_bursts: activity.read_bursts,
        write_bursts: activity.write_bursts,
        buffer_hits: activity.buffer_hits,
        buffer_misses: activity.buffer_misses,
        coalesced_writes: activity.coalesced_writes,
        overlapped_reads: activity.overlapped_reads,
        prefetches: activity.prefetches,
        translation_misses: activity.translation_misses,
        relative_area: compute_relative_area(config),
    }
}

/// Returns the chip area of the media and near memory, divided by that of a DRAM of the same
/// capacity with 2 KiB rows (the baseline of Lee et al.).
fn compute_relative_area(config: &Config) -> f64 {
    let Config { media, near, .. } = config;
    let near_area = dram_area(near.row_size);
    let media_area = if near.alone {
        near_area
    } else if media.destructive_reads {
        dram_area(media.buffer_width)
    } else {
        let bit_area = PCM_CELL_AREA / f64::from(media.bits_per_cell);
        pcm_area(media.buffer_width, media.buffer_rows, bit_area)
            + dirty_bits_area(media.buffer_width, media.buffer_rows, media.partial_writes)
    };
    let near_size = near.size.to_size(config.far.size);
    let near_fraction = near_size.bytes() as f64 / config.capacity().bytes() as f64;
    (media_area + near_fraction * near_area) / dram_area(Size::kib(2))
}

/// Returns the energy that the media, with `activity`, and near memory have used since the
/// statistics were reset, by component and including background energy.
fn compute_energy(
    config: &Config,
    system: &MemorySystem,
    activity: &MediaActivity,
) -> EnergyStatistics {
    let elapsed = system.timing.elapsed_time();
    let media = activity.compute_energy(&config.media, config.channels, elapsed);
    let background_factor = if config.near.alone {
        0.0
    } else if config.media.destructive_reads {
        let channel_size = config.capacity().bytes() as f64 / f64::from(config.channels);
        background_energy_factor(channel_size, config.media.energy.capacity_share)
    } else {
        1.0
    };
    let background = media.background * background_factor;
    let dram = &system.timing.dram;
    let near = dram.access_energy(system.data_path.near.tag_lookup_counts());
    let near_background = dram.background_energy(elapsed);
    let media_access =
        media.array_read + media.array_write + media.buffer_read + media.buffer_write;
    EnergyStatistics {
        total: (media_access + background + near + near_background).as_pj(),
        array_read: media.array_read.as_pj(),
        array_write: media.array_write.as_pj(),
        buffer_read: media.buffer_read.as_pj(),
        buffer_write: media.buffer_write.as_pj(),
        background: background.as_pj(),
        near: near.as_pj(),
        near_background: near_background.as_pj(),
    }
}

/// Converts `energy` to the mean power over `elapsed_ns`, split into active and background power.
fn compute_power(energy: &EnergyStatistics, elapsed_ns: f64) -> PowerStatistics {
    let to_watts = |picojoules| per_second(Energy::from_pj(picojoules).as_joules(), elapsed_ns);
    let background = energy.background + energy.near_background;
    PowerStatistics {
        total: to_watts(energy.total),
        active: to_watts((energy.total - background).max(0.0)),
        background: to_watts(background),
    }
}

/// Divides `amount` by `elapsed_ns` in seconds. Returns 0 if no time has elapsed.
fn per_second(amount: f64, elapsed_ns: f64) -> f64 {
    if elapsed_ns > 0.0 {
        amount / elapsed_ns * 1e9
    } else {
        0.0
    }
}
