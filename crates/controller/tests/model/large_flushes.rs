//! Flushes behind long queues. If their cost were quadratic in the queue's length, these tests
//! would take minutes.

use pcmdimm_controller::{Controller, PersistenceDomain, Request, SchedulerPolicy, Size, Time};

use crate::support::{create_module, execute_concurrently, read_bytes};

const WRITE_LATENCY: Time = Time::from_us(20);

/// One bank of 64 B rows without buffers, so that each line takes one array write in turn.
fn create_serial_module(near_size: Size) -> Controller {
    create_module(|config| {
        config.far.size = Size::mib(16);
        config.near.size = near_size.into();
        config.media.banks = 1;
        config.media.buffer_rows = 0;
        config.media.buffer_width = Size::new(64);
        config.media.write_latency = WRITE_LATENCY;
        config.scheduler.policy = SchedulerPolicy::Fcfs;
        config.persistence.domain = PersistenceDomain::Array;
    })
}

/// Converts `time` to a number of consecutive array writes.
fn count_array_writes(time: Time) -> f64 {
    time.as_ns_f64() / WRITE_LATENCY.as_ns_f64()
}

#[test]
fn a_flush_of_16_mib_in_near_memory_takes_an_array_write_for_each_line() {
    let mut module = create_serial_module(Size::mib(16));
    for chunk in 0..16 {
        module
            .execute(Request::write(chunk << 20, &[7; 1 << 20]))
            .unwrap();
    }
    let write_count = count_array_writes(module.execute(Request::flush()).unwrap().latency());
    assert!(
        (1.0..1.01).contains(&(write_count / 262_144.0)),
        "{write_count}"
    );
    module.power_cut();
    assert!(
        read_bytes(&mut module, 12 << 20, 4 << 20)
            .iter()
            .all(|&byte| byte == 7)
    );
}

#[test]
fn a_flush_of_one_line_in_a_long_queue_completes_right_behind_that_line() {
    let data = vec![7; 1 << 20];
    let lines = [0, 63, 64, 65, 1000, 1000, 16_383];
    let mut requests = vec![Request::write(0, &data)];
    requests.extend(lines.map(|line| Request::flush_range(line * 64, 64)));
    let mut completions = execute_concurrently(&mut create_serial_module(Size::ZERO), &requests);
    completions.sort_by_key(|completion| completion.tag);
    let line_time = completions[0].latency().as_ns_f64() / 16_384.0;
    for (line, flush) in lines.iter().zip(&completions[1..]) {
        let lines_before = flush.latency().as_ns_f64() / line_time;
        assert!(
            (lines_before - (line + 1) as f64).abs() < 1.1,
            "line {line}: {lines_before}"
        );
    }
}

#[test]
fn flushes_of_each_page_follow_a_long_queue_as_it_drains() {
    let mut module = create_serial_module(Size::ZERO);
    for chunk in 0..4 {
        module
            .submit(Time::ZERO, Request::write(chunk << 22, &vec![7; 4 << 20]))
            .unwrap();
    }
    for page in 0..4096 {
        let flush = module
            .execute(Request::flush_range(page * 4096, 4096))
            .unwrap();
        let write_count = count_array_writes(flush.latency());
        assert!(
            (63.0..66.0).contains(&write_count),
            "page {page}: {write_count}"
        );
    }
}
