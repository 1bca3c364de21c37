//! Well-formed block requests.

use pcmdimm_device::Region;

use crate::driver::*;
use crate::front_end::*;

#[test]
fn written_sectors_are_stored_in_the_block_region() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let last_sector = DISK_SIZE / 512 - 8;
    let data = generate_random_bytes(1, 4096);
    driver.write(last_sector, &data);
    assert_eq!(driver.execute_request(T_FLUSH, 0, &[], 0).status, OK);
    assert_eq!(
        driver.read(last_sector - 1, 4608),
        [&[0; 512], &data[..]].concat()
    );
    let stored = module.engine.handle().with_device(|device| {
        let mut bytes = vec![0; 4096];
        device
            .read_untimed(device.region_range(Region::Block).end - 4096, &mut bytes)
            .unwrap();
        bytes
    });
    assert_eq!(stored.unwrap(), data);
}

#[test]
fn long_request_is_split_into_chunks() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let data = generate_random_bytes(2, (4 << 20) + 1024);
    driver.write(3, &data);
    assert!(driver.read(3, data.len() as u32) == data);
    assert_eq!(module.get_metric("/requests/write/count"), 2);
}

#[test]
fn buffers_may_be_split_anywhere_and_be_indirect() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let mut random = fastrand::Rng::with_seed(3);
    for round in 0..100 {
        let data = generate_random_bytes(round, 1024);
        let write = (
            [encode_header(T_OUT, round), data.clone()].concat(),
            vec![OK],
        );
        let read = (encode_header(T_IN, round), [data, vec![OK]].concat());
        for (request, expected) in [write, read] {
            let request = driver.allocate_readable(&request);
            let reply = driver.allocate_writable(expected.len() as u32);
            let mut buffers = Vec::new();
            for GuestBuffer {
                address,
                len,
                flags,
            } in [request, reply]
            {
                let mut boundaries: Vec<_> =
                    (0..random.usize(..5)).map(|_| random.u32(..=len)).collect();
                boundaries.extend([0, random.u32(..=len.min(16)), len]);
                boundaries.sort_unstable();
                buffers.extend(boundaries.array_windows().map(|&[start, end]| {
                    GuestBuffer::new(address + u64::from(start), end - start, flags)
                }));
            }
            if random.bool() {
                let rest = buffers.split_off(random.usize(..buffers.len()));
                buffers.push(driver.write_indirect_table(&rest));
            }
            let head = driver.write_chain(&buffers);
            driver.make_available(head);
            assert_eq!(
                driver.wait_for_used(),
                UsedEntry {
                    head,
                    len: reply.len
                }
            );
            assert_eq!(driver.read_bytes(reply.address, reply.len), expected);
        }
    }
}

#[test]
fn zeroing_writes_to_the_media_only_without_unmap() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    for (kind, flags, expected_len) in [
        (T_DISCARD, 0, 0),
        (T_WRITE_ZEROES, 1, 0),
        (T_WRITE_ZEROES, 0, 1024),
    ] {
        driver.write(0, &[7; 2048]);
        let initial_len = module.get_metric("/requests/write/bytes");
        assert_eq!(
            driver
                .execute_request(kind, 0, &encode_range(1, 2, flags), 0)
                .status,
            OK
        );
        assert_eq!(
            module.get_metric("/requests/write/bytes") - initial_len,
            expected_len
        );
        assert_eq!(
            driver.read(0, 2048),
            [[7; 512], [0; 512], [0; 512], [7; 512]].concat()
        );
    }
}

#[test]
fn serial_number_is_padded_or_truncated_to_the_buffer() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    assert_eq!(
        driver.execute_request(T_GET_ID, 0, &[], 20),
        Reply {
            status: OK,
            data: [&b"pcmdimm"[..], &[0; 13]].concat()
        }
    );
    assert_eq!(
        driver.execute_request(T_GET_ID, 0, &[], 3),
        Reply {
            status: OK,
            data: b"pcm".to_vec()
        }
    );
}

/// Writes one sector, and returns whether the module received a flush for it.
fn is_write_flushed(module: &TestModule, driver: &mut Driver) -> bool {
    let flush_count = module.get_metric("/requests/flush/count");
    driver.write(0, &[1; 512]);
    module.get_metric("/requests/flush/count") > flush_count
}

#[test]
fn write_is_flushed_if_the_cache_is_off_or_the_driver_cannot_flush() {
    let mut module = TestModule::start_untimed();

    for declined in [0, F_FLUSH] {
        let mut front_end = FrontEnd::connect(&module, declined);
        assert_eq!(front_end.get_config(32, 1), [u8::from(declined == 0)]);
        front_end.track_inflight();
        let mut driver = front_end.create_driver(0, 128);
        front_end.start_ring(&driver, 0);
        assert_eq!(is_write_flushed(&module, &mut driver), declined != 0);
        front_end.set_config(32, &[0]);
        assert!(is_write_flushed(&module, &mut driver));

        // The front end does not repeat the driver's choice to a new server.
        module.restart_server();
        front_end.reconnect(&module);
        front_end.start_ring(&driver, driver.used_index());
        assert!(is_write_flushed(&module, &mut driver));
        front_end.set_config(32, &[1]);
        assert_eq!(is_write_flushed(&module, &mut driver), declined != 0);
    }
}

/// A front end that reconnects after a reset has no in-flight region, and does not read the mode.
#[test]
fn write_is_flushed_if_the_cache_mode_is_unknown() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    front_end.track_inflight();
    let mut driver = front_end.create_driver(0, 128);
    front_end.start_ring(&driver, 0);
    assert!(is_write_flushed(&module, &mut driver));
}

#[test]
fn read_of_a_poisoned_sector_fails_without_data() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let injected = module.engine.handle().with_device(|device| {
        let bits = device.settings().controller.ecc.correctable_bits + 1;
        device
            .inject_error(device.region_range(Region::Block).start + 512, bits)
            .map(drop)
    });
    injected.unwrap().unwrap();
    assert_eq!(
        driver.execute_request(T_IN, 0, &[], 1024),
        Reply {
            status: IOERR,
            data: vec![UNTOUCHED; 1024]
        }
    );
    assert_eq!(driver.read(0, 512), [0; 512]);
    assert_eq!(module.get_disk_errors(), [0, 0, 1]);
    assert!(module.get_summary().contains("failed 1 request"));
}
