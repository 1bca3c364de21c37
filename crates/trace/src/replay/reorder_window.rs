//! Models the reorder buffer and the miss buffers of an out-of-order core for a trace.
//!
//! Each load only needs its position in the program and the load that it depends on, so the
//! instructions between loads are not simulated.

use std::collections::VecDeque;

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_units::Time;

/// A load in the window. Its `position` is the time that the preceding instructions take without
/// stalls.
struct WindowLoad {
    tag: u64,
    position: Time,
    completion_time: Option<Time>,
}

pub(super) struct ReorderWindow {
    /// The time that a full reorder buffer of instructions takes without stalls.
    window_time: Time,
    instruction_time: Time,
    position: Time,
    loads: VecDeque<WindowLoad>,
    free_miss_buffers: u32,
}

impl ReorderWindow {
    /// Creates an empty window with the reorder buffer size and miss buffer count of `cpu`. Returns
    /// `None` if `trace.wait_for_loads` is off.
    pub(super) fn new(settings: &TraceSettings, cpu: &pcmdimm_cpu::Config) -> Option<Self> {
        let instruction_time = settings.instruction.duration_of(1).max(Time::from_ticks(1));
        settings.wait_for_loads.then(|| Self {
            window_time: (settings.instruction.duration_of(cpu.reorder_buffer.into()))
                .max(Time::from_ticks(cpu.reorder_buffer.into())),
            instruction_time,
            position: Time::ZERO,
            loads: VecDeque::new(),
            free_miss_buffers: cpu.miss_buffers.max(1),
        })
    }

    /// Advances to the next load, which follows instructions that take `delay`.
    pub(super) fn advance_position(&mut self, delay: Time) {
        self.position += delay + self.instruction_time;
    }

    /// Retires the loads that leave the window, and postpones `due_time` by their stalls. Returns
    /// whether the next load can issue: those loads and the one `producer_distance` back (unless
    /// that is 0) have completed, and a miss buffer is free.
    pub(super) fn try_admit(&mut self, due_time: &mut Time, producer_distance: u8) -> bool {
        while let Some(load) = self
            .loads
            .front()
            .filter(|load| load.position + self.window_time <= self.position)
        {
            let Some(completion_time) = load.completion_time else {
                return false;
            };
            *due_time = (*due_time)
                .max(completion_time + (self.position - load.position - self.window_time));
            self.loads.pop_front();
        }
        let producer = self
            .loads
            .get(self.loads.len().wrapping_sub(producer_distance.into()));
        self.free_miss_buffers > 0 && producer.is_none_or(|load| load.completion_time.is_some())
    }

    /// Adds the load with `tag` to the window. It takes a miss buffer, which must be free.
    pub(super) fn record_issue(&mut self, tag: u64) {
        self.free_miss_buffers -= 1;
        self.loads.push_back(WindowLoad {
            tag,
            position: self.position,
            completion_time: None,
        });
    }

    /// Frees the miss buffer of the load with `tag`, and ignores other requests.
    pub(super) fn record_completion(&mut self, tag: u64, time: Time) {
        if let Ok(index) = self.loads.binary_search_by_key(&tag, |load| load.tag) {
            self.loads[index].completion_time = Some(time);
            self.free_miss_buffers += 1;
        }
    }
}
