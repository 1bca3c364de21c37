//! Computes the factors for `--dilation latency` and `--dilation bandwidth`.

use pcmdimm_device::{Device, Kind, Region, Request};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Time};

/// The host time that the emulator is assumed to need for each line that a vCPU accesses.
const HOST_NS_PER_LINE: f64 = 2800.0;
/// Large enough to fill any module's queues.
const STREAM_LINE_COUNT: u64 = 4096;
/// Bounds the result, which would be infinite for a module with zero latency.
const MAX_LATENCY_DILATION: f64 = 400.0;

/// Returns the smallest dilation at which the emulator can meet the module's minimum latency. The
/// result is from 1 to `MAX_LATENCY_DILATION`, and grows with `vcpu_count`.
pub fn compute_latency_dilation(device: &Device, vcpu_count: u32) -> u32 {
    let to_dilation =
        |latency: Time| HOST_NS_PER_LINE * f64::from(vcpu_count) / latency.as_ns_f64();
    measure_min_latency(device)
        .map_or(MAX_LATENCY_DILATION, to_dilation)
        .clamp(1.0, MAX_LATENCY_DILATION)
        .ceil() as u32
}

/// Returns the smallest dilation at which the emulator can also sustain one vCPU's peak bandwidth.
pub fn compute_bandwidth_dilation(device: &Device, vcpu_count: u32) -> u32 {
    let host_ns = HOST_NS_PER_LINE * f64::from(vcpu_count);
    let dilation = measure_min_line_ns(device).map_or(0.0, |line_ns| host_ns / line_ns);
    compute_latency_dilation(device, vcpu_count).max(dilation.ceil() as u32)
}

/// Returns the minimum time per line of a cold read stream, a warm read stream and a persistent
/// write stream, on a scratch copy of `device` with a core's limit on outstanding requests.
fn measure_min_line_ns(device: &Device) -> Option<f64> {
    let mut scratch = Device::without_data(device.settings().clone()).ok()?;
    let cpu = &device.settings().cpu;
    [
        (Kind::Read, cpu.outstanding_reads),
        (Kind::Read, cpu.outstanding_reads),
        (Kind::PersistentWrite, cpu.outstanding_writes),
    ]
    .into_iter()
    .filter_map(|(kind, in_flight)| measure_stream(&mut scratch, kind, in_flight))
    .min()
    .map(|time| time.as_ns_f64() / STREAM_LINE_COUNT as f64)
}

/// Runs [`STREAM_LINE_COUNT`] requests of `kind` to consecutive lines on `device`, at most
/// `max_in_flight` at a time, and returns their modelled time. Returns `None` if the device stalls.
fn measure_stream(device: &mut Device, kind: Kind, max_in_flight: u32) -> Option<Time> {
    device.run_until_idle();
    let start_time = device.now();
    let size = device.region_range(Region::Far).end;
    let mut sent_count = 0;
    let mut completed_count = 0;
    while completed_count < STREAM_LINE_COUNT {
        let request =
            Request::without_data(kind, sent_count * LINE_SIZE % size, LINE_SIZE).speculative();
        let may_send =
            sent_count < STREAM_LINE_COUNT && sent_count - completed_count < max_in_flight.into();
        if may_send && device.submit(device.now(), request).is_ok() {
            sent_count += 1;
        } else if device.take_completion().is_some() {
            completed_count += 1;
        } else {
            device.advance(device.next_event_time()?);
        }
    }
    Some(device.now() - start_time)
}

/// Returns the minimum latency of an isolated read or persistent write, cold and warm, on a scratch
/// copy of `device`.
fn measure_min_latency(device: &Device) -> Option<Time> {
    let mut scratch = Device::without_data(device.settings().clone()).ok()?;
    let read = Request::read(0, LINE_SIZE).speculative();
    let persist = Request::persistent_write(0, &[1; LINE_LEN]);
    [read, read, persist, persist, read]
        .into_iter()
        .filter_map(|request| {
            scratch.run_until_idle();
            Some(scratch.execute(request).ok()?.latency())
        })
        .min()
}

#[cfg(test)]
mod tests {
    use pcmdimm_device::DeviceOptions;

    use super::*;

    #[test]
    fn peak_bandwidth_is_limited_by_the_media_bus_or_outstanding_reads() {
        for (profile, expected_ns) in [("pcm-buffered", 10.0..10.2), ("simple", 15.4..15.5)] {
            let device = Device::open_without_data(&DeviceOptions::new().profile(profile)).unwrap();
            let line_ns = measure_min_line_ns(&device).unwrap();
            assert!(expected_ns.contains(&line_ns), "{profile}: {line_ns}");
        }
    }
}
