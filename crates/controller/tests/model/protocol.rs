//! IDs, credits, persistence, the decode table and the link.

use pcmdimm_controller::{
    Config, Kind, LogEntry, PersistenceDomain, Rate, Region, Request, Size, SubmitError, Time,
};

use crate::support::{
    FAR_SIZE, collect_tags, create_cached_module, create_module, execute_concurrently,
    measure_idle_latency_ns, read_bytes,
};

#[test]
fn a_hit_overtakes_an_older_miss() {
    let mut module = create_cached_module(|_| {});
    read_bytes(&mut module, 0, 64);
    assert_eq!(
        collect_tags(&execute_concurrently(
            &mut module,
            &[Request::read(2048, 64), Request::read(0, 64)]
        )),
        [1, 0]
    );
}

#[test]
fn each_request_class_has_separate_credits() {
    let mut module = create_module(|config| config.link.write_credits = 2);
    let write = Request::write(0, &[1; 64]);
    let outcomes = [
        write,
        write,
        write,
        Request::persistent_write(0, &[2; 64]),
        Request::read(0, 64),
    ]
    .map(|request| module.submit(Time::ZERO, request).err());
    assert_eq!(outcomes, [None, None, Some(SubmitError::Busy), None, None]);
    module.run_until_idle();
    assert_eq!(
        module.credits()[0].free_credits(Kind::Write),
        0,
        "a credit comes back with its completion"
    );
    while module.take_completion().is_some() {}
    module.execute(write).unwrap();
    assert_eq!(module.statistics().link.credit_stalls, 1);
}

#[test]
fn a_persistent_write_is_acknowledged_at_the_edge_of_its_domain() {
    for (domain, expected) in [
        (PersistenceDomain::Queue, 0.0),
        (PersistenceDomain::Buffer, 75.0),
        (PersistenceDomain::Array, 240.0),
    ] {
        let mut module = create_module(|config| config.persistence.domain = domain);
        assert_eq!(
            measure_idle_latency_ns(&mut module, Request::persistent_write(0, &[1; 64])),
            expected,
            "{domain:?}"
        );
    }
}

#[test]
fn a_flush_completes_once_the_cells_hold_the_data() {
    let mut module = create_cached_module(|_| {});
    module.execute(Request::write(0, &[1; 128])).unwrap();
    module.execute(Request::write(8192, &[2; 64])).unwrap();
    assert!(measure_idle_latency_ns(&mut module, Request::flush_range(0, 4096)) > 200.0);
    assert_eq!(module.statistics().media.bytes_written, 128);
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::flush_range(0, 4096)),
        0.0
    );
    module.power_cut();
    assert_eq!(
        (
            read_bytes(&mut module, 127, 1),
            read_bytes(&mut module, 8192, 1)
        ),
        (vec![1], vec![0])
    );
}

#[test]
fn a_write_after_a_fence_waits_for_earlier_flushes_while_reads_go_on() {
    let mut module = create_cached_module(|config| config.media.write_latency = Time::from_us(20));
    module.execute(Request::write(0, &[1; 64])).unwrap();
    let requests = [
        Request::flush_range(0, 64),
        Request::write(64, &[2; 64]),
        Request::fence(),
        Request::write(128, &[3; 64]),
        Request::read(0, 64),
    ];
    let completions = execute_concurrently(&mut module, &requests);
    assert_eq!(collect_tags(&completions), [1, 4, 0, 2, 3]);
    assert!(module.statistics().time_ns.fence > 20_000.0);
}

#[test]
fn requests_in_flight_at_a_power_cut_never_complete() {
    let mut module = create_module(|_| {});
    module.submit(Time::ZERO, Request::read(0, 64)).unwrap();
    module.power_cut();
    module.run_until_idle();
    assert_eq!(module.take_completion(), None);
    assert_eq!(
        (
            module.statistics().requests.read.count,
            module.credits()[0].free_ids()
        ),
        (0, 64)
    );
}

#[test]
fn bios_and_tpm_reject_unprivileged_requests() {
    let mut module = create_module(|config| {
        config.bios.size = Size::kib(8);
        config.tpm.size = Size::kib(4);
    });
    for region in [Region::Bios, Region::Tpm] {
        let address = module.region_range(region).start;
        module
            .execute(Request::write(address, b"key").privileged())
            .unwrap();
        for request in [
            Request::read(address, 3),
            Request::write(address, b"bad"),
            Request::discard(address, 3),
        ] {
            assert_eq!(
                module.execute(request),
                Err(SubmitError::PrivilegedRegion { address })
            );
        }
        assert_eq!(
            module
                .execute(Request::read(address, 3).privileged())
                .unwrap()
                .data,
            b"key"
        );
    }
}

#[test]
fn a_request_must_lie_inside_one_region() {
    let mut module = create_module(|_| {});
    for (address, len) in [(FAR_SIZE - 1, 2), (2 * FAR_SIZE, 1), (u64::MAX, 64)] {
        assert_eq!(
            module.execute(Request::read(address, len)),
            Err(SubmitError::OutOfRange { address, len })
        );
    }
}

#[test]
fn an_empty_or_oversized_request_is_rejected() {
    let mut module = create_module(|_| {});
    for len in [0, u64::MAX] {
        assert_eq!(
            module.execute(Request::read(0, len)),
            Err(SubmitError::InvalidLength {
                len,
                max: Request::MAX_LEN
            })
        );
    }
}

fn configure_slow_link(config: &mut Config) {
    config.link.latency = Time::from_ns(20);
    config.link.handshake = Time::from_ns(30);
    config.link.bandwidth = Rate::new(16_000_000_000);
}

#[test]
fn only_a_speculative_hit_skips_the_handshake() {
    let mut module = create_cached_module(configure_slow_link);
    let round_trip = 40.0;
    let transfer = 4.0;
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::read(0, 64).speculative()),
        round_trip + 77.5 + 30.0 + transfer
    );
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::read(0, 64)),
        round_trip + 22.5 + 30.0 + transfer
    );
    assert_eq!(
        measure_idle_latency_ns(&mut module, Request::read(0, 64).speculative()),
        round_trip + 22.5 + transfer
    );
    let link = module.statistics().link;
    assert_eq!((link.speculative_hits, link.speculative_misses), (1, 1));
}

#[test]
fn a_link_error_replays_what_is_outstanding_and_does_no_work_twice() {
    let mut module = create_module(configure_slow_link);
    module.take_log();
    module
        .submit(Time::ZERO, Request::persistent_write(0, &[5; 64]))
        .unwrap();
    module
        .submit(Time::from_ns(10), Request::read(0, 64))
        .unwrap();
    module.advance(Time::from_ns(25));
    module.inject_link_error();
    module.run_until_idle();
    let completions: Vec<_> = std::iter::from_fn(|| module.take_completion()).collect();
    assert!(
        completions.len() == 2
            && completions
                .iter()
                .all(|completion| completion.completed > Time::from_ns(1025))
    );
    assert_eq!(completions[1].data, [5; 64]);
    let statistics = module.statistics();
    assert_eq!(
        (
            statistics.link.errors,
            statistics.link.replays,
            statistics.media.array_writes
        ),
        (1, 2, 1)
    );
    assert!(module.take_log().contains(&LogEntry::LinkError {
        start: Time::from_ns(25),
        end: Time::from_ns(1025)
    }));
}

#[test]
fn channels_share_a_stream_and_multiply_its_bandwidth() {
    let measure_latency = |channels| {
        measure_idle_latency_ns(
            &mut create_module(|config| config.channels = channels),
            Request::read(0, 3 << 18),
        )
    };
    assert!((measure_latency(1) / measure_latency(3) - 3.0).abs() < 0.05);
}

#[test]
fn the_causes_of_latency_add_up_to_it() {
    let mut module = create_module(|config| {
        configure_slow_link(config);
        config.media.buffer_rows = 0;
        config.media.write_latency = Time::from_us(20);
    });
    execute_concurrently(
        &mut module,
        &[Request::write(0, &[1; 64]), Request::read(2048, 64)],
    );
    let statistics = module.statistics();
    let breakdown = statistics.time_ns;
    let requests = statistics.requests;
    assert_eq!(
        (breakdown.link, breakdown.behind_write),
        (44.0 + 78.0, 20_000.0)
    );
    let sum = breakdown.link + breakdown.array + breakdown.behind_write + breakdown.queue;
    assert_eq!(
        sum,
        requests.read.latency_ns.mean + requests.write.latency_ns.mean
    );
}

#[test]
fn requests_at_the_end_of_time_still_complete() {
    let mut module = create_cached_module(configure_slow_link);
    module.advance(Time::MAX - Time::from_ns(50));
    module
        .execute(Request::persistent_write(0, &[1; 8192]))
        .unwrap();
    assert_eq!(read_bytes(&mut module, 8191, 2), [1, 0]);
    assert_eq!(module.statistics().requests.write.count, 1);
}
