//! Starting, stopping and signalling rings, in the ways that real front ends do.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use crate::driver::*;
use crate::front_end::*;

/// Sends a slow read, followed by a request that completes immediately.
fn send_slow_and_fast_requests(module: &TestModule, driver: &mut Driver) -> [SentRequest; 2] {
    let read_count = module.get_metric("/requests/read/count");
    let sent = [
        driver.send_request(T_IN, 0, &[], 16384),
        driver.send_request(T_GET_ID, 0, &[], 20),
    ];
    // Each call takes one iteration of the engine, which polls the ring.
    (0..3).for_each(|_| module.engine.handle().with_device(|_| ()).unwrap());
    assert!(module.get_metric("/requests/read/count") <= read_count + 1);
    sent
}

#[test]
fn ring_restarts_with_a_new_size_after_the_firmware() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, F_EVENT_IDX);
    let mut firmware = front_end.create_driver(0, 4);
    front_end.start_ring(&firmware, 0);
    (0..5).for_each(|sector| firmware.write(sector, &[5; 512]));
    assert_eq!(front_end.connection.get_vring_base(0).unwrap(), 5);

    for index in [0, 1, 2, 255] {
        let mut driver = front_end.create_driver(index, 1024);
        front_end.start_ring(&driver, 0);
        assert_eq!(driver.read(4, 512), [5; 512]);
        assert_eq!(driver.used_index(), 1);
    }
}

#[test]
fn used_index_is_read_from_the_ring_and_wraps() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    let mut driver = front_end.create_driver(0, 8);
    driver.available_index = 65534;
    driver.next_used_index = 65534;
    driver.store_u16(driver.available_ring + 2, 65534);
    driver.store_u16(driver.used_ring + 2, 65534);
    front_end.start_ring(&driver, 65534);
    (0..4).for_each(|sector| driver.write(sector, &[1; 512]));
    assert_eq!(driver.used_index(), 2);
}

#[test]
fn stopped_ring_drains_and_resumes_at_the_same_index() {
    let module = TestModule::start_slow();
    let (mut front_end, mut driver) = module.connect_driver();
    let sent = send_slow_and_fast_requests(&module, &mut driver);
    assert_eq!(front_end.connection.get_vring_base(0).unwrap(), 2);
    assert_eq!(driver.used_index(), 2);
    assert_eq!(
        driver.read_reply(sent[0]),
        Reply {
            status: OK,
            data: vec![0; 16384]
        }
    );

    let later = driver.send_request(T_GET_ID, 0, &[], 20);
    module.engine.handle().with_device(|_| ()).unwrap();
    assert_eq!(driver.used_index(), 2, "a stopped ring is not served");
    front_end.start_ring(&driver, 2);
    assert_eq!(
        [(); 3].map(|()| driver.wait_for_used().head),
        [sent[0].head, sent[1].head, later.head]
    );
}

#[test]
fn out_of_order_completion_requires_inflight_tracking() {
    let module = TestModule::start_slow();
    for (tracks_inflight, order) in [(false, [0, 1]), (true, [1, 0])] {
        let mut front_end = FrontEnd::connect(&module, 0);
        if tracks_inflight {
            front_end.track_inflight();
        }
        let mut driver = front_end.create_driver(0, 128);
        let sent = send_slow_and_fast_requests(&module, &mut driver);
        front_end.start_ring(&driver, 0);
        assert_eq!(
            [(); 2].map(|()| driver.wait_for_used().head),
            order.map(|index| sent[index].head)
        );
    }
}

#[test]
fn after_a_restart_every_request_in_flight_completes_exactly_once() {
    let mut module = TestModule::start_slow();
    for tracks_inflight in [false, true] {
        let mut front_end = FrontEnd::connect(&module, 0);
        if tracks_inflight {
            front_end.track_inflight();
        }
        let mut driver = front_end.create_driver(0, 128);
        front_end.start_ring(&driver, 0);
        let [slow, fast] = send_slow_and_fast_requests(&module, &mut driver);
        module.restart_server();
        let sent_while_stopped = driver.send_request(T_GET_ID, 0, &[], 20);
        front_end.reconnect(&module);
        front_end.start_ring(&driver, driver.used_index());

        let mut heads = [(); 3].map(|()| driver.wait_for_used().head);
        heads.sort_unstable();
        assert_eq!(heads, [slow.head, fast.head, sent_while_stopped.head]);
        assert_eq!(
            driver.read_reply(slow),
            Reply {
                status: OK,
                data: vec![0; 16384]
            }
        );
        assert_eq!(front_end.connection.get_vring_base(0).unwrap(), 3);
        assert_eq!(driver.used_index(), 3);
    }
}

#[test]
fn resuming_from_the_available_index_loses_no_request() {
    let mut module = TestModule::start_slow();
    for (tracks_inflight, is_busy) in [(true, false), (false, false), (false, true), (true, true)] {
        let mut front_end = FrontEnd::connect(&module, 0);
        if tracks_inflight {
            front_end.track_inflight();
        }
        let mut driver = front_end.create_driver(0, 128);
        front_end.start_ring(&driver, 0);
        assert_eq!(driver.execute_request(T_GET_ID, 0, &[], 20).status, OK);
        let mut sent = Vec::new();
        if is_busy {
            sent.extend(send_slow_and_fast_requests(&module, &mut driver));
        }
        module.restart_server();
        sent.extend([(); 2].map(|()| driver.send_request(T_GET_ID, 0, &[], 20)));
        front_end.reconnect(&module);
        // cloud-hypervisor passes the available index as the base.
        front_end.start_ring(&driver, driver.available_index);

        let mut heads = Vec::from_iter(sent.iter().map(|_| driver.wait_for_used().head));
        heads.sort_unstable();
        assert_eq!(
            heads,
            Vec::from_iter(sent.iter().map(|request| request.head))
        );
        assert_eq!(
            front_end.connection.get_vring_base(0).unwrap(),
            u32::from(driver.available_index)
        );
        assert_eq!(driver.used_index(), driver.available_index);
    }
}

#[test]
fn kick_is_served_only_after_the_ring_is_enabled() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    let mut driver = front_end.create_driver(0, 128);
    front_end.set_up_ring(&driver, 0);
    let sent = driver.send_request(T_IN, 0, &[], 512);
    driver.kick.write(1).unwrap();
    (0..3).for_each(|_| module.engine.handle().with_device(|_| ()).unwrap());
    assert_eq!(driver.used_index(), 0);
    front_end.connection.set_vring_enable(0, true).unwrap();
    assert_eq!(
        driver.wait_for_used(),
        UsedEntry {
            head: sent.head,
            len: 513
        }
    );
}

#[test]
fn rings_start_enabled_without_protocol_features() {
    let module = TestModule::start_untimed();
    let front_end = FrontEnd::connect(&module, F_PROTOCOL);
    let mut driver = front_end.create_driver(0, 128);
    front_end.set_up_ring(&driver, 0);
    assert_eq!(driver.read(0, 512), [0; 512]);
}

#[test]
fn no_notification_is_lost_when_the_engine_sleeps() {
    let module = TestModule::start_untimed();
    for declined_features in [0, F_EVENT_IDX] {
        let mut front_end = FrontEnd::connect(&module, declined_features);
        let mut driver = front_end.create_driver(0, 8);
        front_end.start_ring(&driver, 0);
        for delay_us in 0..300 {
            std::thread::sleep(std::time::Duration::from_micros(delay_us));
            driver.read(0, 512);
        }
        wait_until("the engine to sleep", || driver.needs_kick());
        driver.read(0, 512);
    }
}

#[test]
fn suppressed_interrupts_are_not_sent() {
    let module = TestModule::start_untimed();
    for declined_features in [0, F_EVENT_IDX] {
        let mut front_end = FrontEnd::connect(&module, declined_features);
        let mut driver = front_end.create_driver(0, 8);
        front_end.start_ring(&driver, 0);
        driver
            .call
            .read()
            .expect("one interrupt at the start, in case an earlier one was lost");
        if declined_features == 0 {
            driver.set_used_event(100)
        } else {
            driver.store_u16(driver.available_ring, 1)
        }
        driver.send_request(T_IN, 0, &[], 512);
        wait_until("the completion", || driver.used_index() == 1);
        front_end.connection.get_vring_base(0).unwrap();
        assert!(driver.call.read().is_err());
    }
}
