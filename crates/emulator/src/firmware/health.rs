//! The module's health, in the format of Intel's modules.

use pcmdimm_device::Device;
use zerocopy::little_endian::U32;
use zerocopy::{FromZeros, Immutable, IntoBytes};

// The bits of `valid_flags`.
const HEALTH_VALID: u32 = 1;
const SPARES_VALID: u32 = 1 << 1;
const LIFE_USED_VALID: u32 = 1 << 2;
const SHUTDOWN_COUNT_VALID: u32 = 1 << 5;
const SHUTDOWN_STATE_VALID: u32 = 1 << 10;

// The values of `health`.
const HEALTHY: u8 = 0;
const NON_CRITICAL: u8 = 1;
const CRITICAL: u8 = 2;

/// `struct nd_intel_smart` without its status word.
#[derive(FromZeros, Immutable, IntoBytes)]
#[repr(C)]
pub(super) struct HealthReport {
    valid_flags: U32,
    reserved: [u8; 4],
    health: u8,
    spares_percent: u8,
    life_used_percent: u8,
    alarms_and_temperatures: [u8; 5],
    dirty_shutdown_count: U32,
    unreported: [u8; 11],
    was_last_shutdown_dirty: bool,
    vendor_data: [u8; 96],
}

const _: () = assert!(size_of::<HealthReport>() == 128);

/// Builds the SMART data that `ndctl` shows from the wear, spare and data-loss counts of `device`.
/// Health is critical once the spares are exhausted, and non-critical below 10% of spares or at
/// 100% of the endurance.
pub(super) fn build_health_report(device: &mut Device) -> HealthReport {
    let statistics = device.statistics();
    let max_writes = statistics.model().wear.max_writes;
    let errors = &statistics.model().errors;
    let endurance = device.settings().controller.media.to_effective().endurance;
    let life_used_percent = (100.0 * max_writes as f64 / endurance).min(100.0) as u8;
    let spares_percent =
        (100 * errors.spares_left).checked_div(errors.spares_used + errors.spares_left);
    let health = match spares_percent {
        _ if errors.spares_used > 0 && errors.spares_left == 0 => CRITICAL,
        Some(..10) => NON_CRITICAL,
        _ if life_used_percent == 100 => NON_CRITICAL,
        _ => HEALTHY,
    };
    let always_valid = HEALTH_VALID | LIFE_USED_VALID | SHUTDOWN_COUNT_VALID | SHUTDOWN_STATE_VALID;
    let loss_count = u32::try_from(device.health().data_losses).unwrap_or(u32::MAX);
    let last_restore = device.backup_status().last_restore;
    HealthReport {
        valid_flags: (always_valid | spares_percent.map_or(0, |_| SPARES_VALID)).into(),
        health,
        spares_percent: spares_percent.unwrap_or(0) as u8,
        life_used_percent,
        dirty_shutdown_count: loss_count.into(),
        was_last_shutdown_dirty: last_restore.is_some_and(|restore| restore.lost_bytes > 0),
        ..HealthReport::new_zeroed()
    }
}
