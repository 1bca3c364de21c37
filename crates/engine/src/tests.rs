//! The engine with interfaces that read a list of lines.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use pcmdimm_device::{Completion, Device, DeviceOptions, Request, Statistics, SubmitError};
use pcmdimm_units::{LINE_SIZE, Time};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::*;

struct Delivered {
    completion: Completion,
    time: Time,
}

/// Reads `lines` in order. Each request's tag is the complement of its line index.
struct LineReader {
    lines: VecDeque<u64>,
    line_count: usize,
    /// The default is the current time.
    issue_time: Option<Time>,
    delivered: Vec<Delivered>,
}

impl Interface for LineReader {
    fn poll(&mut self, port: &mut DevicePort<'_>) -> PollOutcome {
        while let Some(&line) = self.lines.front() {
            let request = Request::read(line * LINE_SIZE, LINE_SIZE).with_tag(!line);
            match port.submit_at(self.issue_time.unwrap_or(port.now()), request) {
                Ok(()) => self.lines.pop_front(),
                Err(SubmitError::Busy) => break,
                Err(error) => panic!("{error}"),
            };
        }
        PollOutcome::Idle
    }

    fn complete_request(&mut self, completion: Completion, port: &mut DevicePort<'_>) {
        let time = port.now();
        self.delivered.push(Delivered { completion, time });
    }

    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    fn collect_wake_fds<'a>(&'a self, _: &mut Vec<BorrowedFd<'a>>) {}

    fn resume_after_sleep(&mut self) {}
}

fn start_engine(read_latency: &str, timing: TimingMode) -> (Engine, EngineHandle) {
    let options = DeviceOptions::new().profile("simple");
    let device = Device::open(&options.set(format!("media.read_latency={read_latency}")));
    let engine = Engine::start(device.unwrap(), timing).unwrap();
    let handle = engine.handle();
    (engine, handle)
}

fn attach_reader(
    handle: &EngineHandle,
    lines: impl IntoIterator<Item = u64>,
    issue_time: Option<Time>,
) -> InterfaceHandle<LineReader> {
    let lines = VecDeque::from_iter(lines);
    let reader = LineReader {
        line_count: lines.len(),
        lines,
        issue_time,
        delivered: Vec::new(),
    };
    handle.attach_interface(reader).unwrap()
}

/// Waits until `reader` has received as many completions as it has lines.
fn wait_for_completions(
    reader: &InterfaceHandle<LineReader>,
) -> Result<Vec<Delivered>, EngineStopped> {
    reader.run_until_ready(|reader| {
        let is_complete = reader.delivered.len() >= reader.line_count;
        is_complete.then(|| std::mem::take(&mut reader.delivered))
    })
}

fn assert_reads_lines(delivered: &[Delivered], expected: std::ops::Range<u64>) {
    let mut lines = Vec::from_iter(delivered.iter().map(|entry| !entry.completion.tag));
    lines.sort_unstable();
    assert_eq!(lines, Vec::from_iter(expected));
}

/// Submits a read at least 1 ms after its issue time.
fn miss_one_deadline(handle: &EngineHandle) {
    std::thread::sleep(Duration::from_millis(1));
    wait_for_completions(&attach_reader(handle, [0], Some(Time::ZERO))).unwrap();
}

fn get_emulator_section(statistics: &Statistics) -> serde_json::Value {
    serde_json::to_value(statistics).unwrap()["emulator"].take()
}

fn wait_for_stopped_event(handle: &EngineHandle, timeout: Duration) -> bool {
    let mut poll_fds = [PollFd::from_borrowed_fd(handle.stopped_fd(), PollFlags::IN)];
    poll(&mut poll_fds, Some(&Timespec::try_from(timeout).unwrap())) == Ok(1)
}

#[test]
fn backpressured_interfaces_receive_their_completions_and_none_early() {
    let dilation = 3.try_into().unwrap();
    let (_engine, handle) = start_engine("20us", TimingMode::Host { dilation });
    let readers =
        [0..700, 700..1400].map(|lines| (attach_reader(&handle, lines.clone(), None), lines));
    for (reader, lines) in readers {
        let delivered = wait_for_completions(&reader).unwrap();
        assert_reads_lines(&delivered, lines);
        for Delivered { completion, time } in delivered {
            assert!(time >= completion.completed);
        }
    }
    let section = get_emulator_section(&handle.collect_statistics().unwrap());
    assert_eq!(section["deadlines"], 1400);
    assert_eq!(section["dilation"], 3);
}

#[test]
fn acceptance_delay_counts_as_lateness() {
    let (_engine, handle) = start_engine("200ns", TimingMode::UNDILATED);
    let advance = |device: &mut Device| device.advance(Time::from_us(50_000));
    handle.with_device(advance).unwrap();
    wait_for_completions(&attach_reader(&handle, [0], Some(Time::ZERO))).unwrap();
    let section = get_emulator_section(&handle.collect_statistics().unwrap());
    assert!(section["late_ns"]["p50"].as_f64() >= Some(50e6));
}

#[test]
fn timing_off_models_latency_without_waiting() {
    let (engine, handle) = start_engine("1ms", TimingMode::Off);
    let delivered = wait_for_completions(&attach_reader(&handle, [0; 5000], None)).unwrap();
    assert_eq!(delivered.len(), 5000);
    assert!(delivered[0].completion.latency() > Time::from_us(900));
    let statistics = engine.stop().unwrap().shut_down().unwrap();
    assert!(statistics.summary().contains("timing off"));
}

#[test]
fn request_is_accepted_at_its_issue_time() {
    let (_engine, handle) = start_engine("200ns", TimingMode::UNDILATED);
    let issue_time = Time::from_ns(5);
    let delivered = wait_for_completions(&attach_reader(&handle, [2], Some(issue_time))).unwrap();
    assert_eq!(delivered[0].completion.accepted, issue_time);
}

#[test]
fn completions_of_a_detached_interface_are_discarded() {
    let (_engine, handle) = start_engine("50ms", TimingMode::UNDILATED);
    attach_reader(&handle, 0..4, None)
        .run_until_ready(|reader| reader.lines.is_empty().then_some(()))
        .unwrap();
    let delivered = wait_for_completions(&attach_reader(&handle, 100..110, None)).unwrap();
    assert_reads_lines(&delivered, 100..110);
}

#[test]
fn missed_deadline_is_counted_and_causes_a_warning() {
    let (engine, handle) = start_engine("200ns", TimingMode::UNDILATED);
    miss_one_deadline(&handle);
    let statistics = engine.stop().unwrap().shut_down().unwrap();
    let summary = statistics.summary();
    assert!(summary.contains("--dilation"), "{summary}");
    let section = get_emulator_section(&statistics);
    assert_eq!(section["missed_deadlines"], 1);
    assert!(section["late_ns"]["p50"].as_f64() > Some(9e5));
}

#[test]
fn statistics_reset_clears_lateness() {
    let (_engine, handle) = start_engine("200ns", TimingMode::UNDILATED);
    miss_one_deadline(&handle);
    handle.with_device(Device::reset_statistics).unwrap();
    let statistics = handle.collect_statistics().unwrap();
    let summary = statistics.summary();
    assert!(!summary.contains("--dilation"), "{summary}");
    let section = get_emulator_section(&statistics);
    assert_eq!(section["deadlines"], 0);
    assert_eq!(section["late_ns"]["max"], 0.0);
}

#[test]
fn power_cut_stops_polling_and_notifies_the_owner() {
    let (_engine, handle) = start_engine("200ns", TimingMode::Off);
    assert!(!wait_for_stopped_event(&handle, Duration::ZERO));
    handle.cut_power();
    let reader = attach_reader(&handle, [0], None);
    assert_eq!(wait_for_completions(&reader).err(), Some(EngineStopped));
    assert_eq!(
        reader.run_until_ready(|reader| Some(reader.lines.len())),
        Ok(1)
    );
    assert!(wait_for_stopped_event(&handle, Duration::ZERO));
}

#[test]
fn panic_on_the_engine_thread_fails_all_calls() {
    let (engine, handle) = start_engine("200ns", TimingMode::Off);
    let result = handle.with_device::<()>(|_| panic!("intentional"));
    assert_eq!(result, Err(EngineStopped));
    assert!(wait_for_stopped_event(&handle, Duration::from_secs(60)));
    assert_eq!(handle.with_device(|_| ()), Err(EngineStopped));
    assert!(engine.stop().is_err());
}
