//! Malformed requests and corrupted rings.

use vhost::VhostBackend;
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::driver::*;
use crate::front_end::*;

#[test]
fn malformed_chain_fails_and_writes_nothing() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let read = driver.allocate_readable(&encode_header(T_IN, 0));
    let write = driver.allocate_readable(&encode_header(T_OUT, 0));
    let data = driver.allocate_readable(&[9; 512]);
    let writable_data = driver.allocate_writable(512);
    let status = GuestBuffer::new(driver.allocate_writable(2).address, 1, WRITE);
    let looping = GuestBuffer::new(status.address, 1, WRITE | NEXT);
    let table = driver.write_indirect_table(&[write, data, status]);
    let cases: [(&str, &[GuestBuffer], u8); 17] = [
        ("a loop", &[write, data, looping], IOERR),
        (
            "an indirect loop",
            &[driver.write_indirect_table(&[write, data, looping])],
            IOERR,
        ),
        (
            "data outside memory",
            &[write, GuestBuffer::new(RAM_SIZE, 512, 0), status],
            IOERR,
        ),
        (
            "data across the end of memory",
            &[read, GuestBuffer::new(RAM_SIZE - 256, 512, WRITE), status],
            IOERR,
        ),
        (
            "an address that wraps",
            &[write, GuestBuffer::new(u64::MAX - 255, 512, 0), status],
            IOERR,
        ),
        (
            "lengths that overflow",
            &[
                write,
                GuestBuffer::new(0, u32::MAX, 0),
                GuestBuffer::new(0, 513, 0),
                status,
            ],
            IOERR,
        ),
        ("a read into readable data", &[read, data, status], IOERR),
        (
            "a write from writable data",
            &[write, writable_data, status],
            IOERR,
        ),
        ("readable after writable", &[write, status, data], IOERR),
        (
            "a short header",
            &[GuestBuffer::new(write.address, 15, 0), status],
            IOERR,
        ),
        ("no header", &[status], IOERR),
        ("no status", &[write, data], UNTOUCHED),
        (
            "a status outside memory",
            &[write, data, GuestBuffer::new(RAM_SIZE, 1, WRITE)],
            UNTOUCHED,
        ),
        (
            "a nested table",
            &[driver.write_indirect_table(&[table])],
            UNTOUCHED,
        ),
        (
            "a table of 47 bytes",
            &[GuestBuffer::new(table.address, 47, INDIRECT)],
            UNTOUCHED,
        ),
        (
            "an index outside its table",
            &[GuestBuffer::new(table.address, 32, INDIRECT)],
            UNTOUCHED,
        ),
        (
            "a table outside memory",
            &[GuestBuffer::new(u64::MAX - 15, 48, INDIRECT)],
            UNTOUCHED,
        ),
    ];
    for (name, buffers, expected) in cases {
        driver.store_u16(status.address, u16::from(UNTOUCHED));
        let head = driver.write_chain(buffers);
        driver.make_available(head);
        assert_eq!(driver.wait_for_used().head, head, "{name}");
        assert_eq!(driver.read_bytes(status.address, 1), [expected], "{name}");
        assert_eq!(driver.read(0, 512), [0; 512], "{name}");
    }
    assert_eq!(module.get_metric("/requests/write/count"), 0);
    assert_eq!(module.get_disk_errors(), [17, 0, 0]);
    assert!(module.get_summary().contains("17 malformed requests"));
    module
        .engine
        .handle()
        .with_device(pcmdimm_device::Device::reset_statistics)
        .unwrap();
    assert_eq!(module.get_disk_errors(), [0; 3]);
}

#[test]
fn invalid_request_gets_the_specified_status() {
    let module = TestModule::start_untimed();
    let (_front_end, mut driver) = module.connect_driver();
    let end = DISK_SIZE / 512;
    let cases = [
        (T_IN, end, vec![], 512, IOERR),
        (T_OUT, end - 1, vec![1; 1024], 0, IOERR),
        (T_IN, u64::MAX, vec![], 512, IOERR),
        (T_IN, 1 << 55, vec![], 512, IOERR),
        (T_OUT, 0, vec![1; 511], 0, IOERR),
        (T_OUT, end, vec![], 0, OK),
        (T_DISCARD, 0, encode_range(end - 1, 2, 0), 0, IOERR),
        (T_DISCARD, 0, encode_range(0, u32::MAX, 0), 0, IOERR),
        (T_DISCARD, 0, encode_range(0, 1, 0).repeat(2), 0, IOERR),
        (T_DISCARD, 0, encode_range(0, 0, 0), 0, OK),
        (T_DISCARD, 0, encode_range(0, 1, 1), 0, UNSUPP),
        (T_WRITE_ZEROES, 0, encode_range(0, 1, 2), 0, UNSUPP),
        (T_FLUSH, 0, vec![1; 512], 0, OK),
        (99, 0, vec![], 0, UNSUPP),
    ];
    for (kind, sector, data, read_len, expected) in cases {
        let status = driver.execute_request(kind, sector, &data, read_len).status;
        assert_eq!(status, expected, "type {kind} at {sector} with {data:?}");
    }
    assert_eq!(module.get_metric("/requests/write/count"), 0);
    assert_eq!(module.get_disk_errors(), [8, 3, 0]);
}

#[test]
fn corrupt_ring_is_reported_and_other_rings_continue() {
    let module = TestModule::start_untimed();
    let (mut front_end, mut other_driver) = module.connect_driver();
    let error = EventFd::new(EFD_NONBLOCK).unwrap();
    front_end.connection.set_vring_err(1, &error).unwrap();
    for (skip_count, head) in [(0, 8), (9, 0)] {
        let mut driver = front_end.create_driver(1, 8);
        front_end.start_ring(&driver, 0);
        driver.write(0, &[3; 512]);
        driver.available_index += skip_count;
        driver.make_available(head);
        driver.kick.write(1).unwrap();
        wait_until("the error event", || error.read().is_ok());
        assert_eq!(other_driver.read(0, 512), [3; 512]);
        assert_eq!(front_end.connection.get_vring_base(1).unwrap(), 1);
    }
}
