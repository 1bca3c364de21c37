//! Features, the configuration space and the memory table.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use vhost::VhostBackend;
use vhost::vhost_user::{VhostUserFrontend, VhostUserProtocolFeatures};

use crate::driver::*;
use crate::front_end::*;

#[test]
fn multiqueue_is_offered_with_256_queues() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    let required = VhostUserProtocolFeatures::CONFIG | VhostUserProtocolFeatures::MQ;
    assert!(
        front_end
            .connection
            .get_protocol_features()
            .unwrap()
            .contains(required)
    );
    assert_eq!(front_end.connection.get_queue_num().unwrap(), 256);
    assert_eq!(front_end.get_config(34, 2), 256_u16.to_le_bytes());
}

#[test]
fn config_space_is_read_only_except_for_the_cache_mode() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    let mut config = front_end.get_config(0, 256);
    assert_eq!(config[..8], (DISK_SIZE / 512).to_le_bytes());
    assert_eq!(config[57..], [0; 199]);
    for (offset, len) in [(1, 2), (13, 30), (56, 100), (255, 1)] {
        assert_eq!(
            front_end.get_config(offset, len),
            config[offset as usize..][..len as usize]
        );
    }
    front_end.set_config(33, &[0; 20]);
    assert_eq!(front_end.get_config(0, 256), config);
    front_end.set_config(0, &[0; 60]);
    config[32] = 0;
    assert_eq!(front_end.get_config(0, 256), config);
}

#[test]
fn seg_max_buffers_fit_the_default_queue_and_an_indirect_table() {
    let module = TestModule::start_untimed();
    let mut front_end = FrontEnd::connect(&module, 0);
    let seg_max = u32::from_le_bytes(front_end.get_config(12, 4).try_into().unwrap());
    assert_eq!(seg_max + 2, 128);
    for (index, size) in [(0, 128), (1, 4)] {
        let mut driver = front_end.create_driver(index, size);
        front_end.start_ring(&driver, 0);
        let mut buffers = vec![driver.allocate_readable(&encode_header(T_IN, 0))];
        buffers.extend((0..seg_max).map(|_| driver.allocate_writable(512)));
        buffers.push(driver.allocate_writable(1));
        if size < 128 {
            buffers = vec![driver.write_indirect_table(&buffers)];
        }
        let head = driver.write_chain(&buffers);
        driver.make_available(head);
        assert_eq!(
            driver.wait_for_used(),
            UsedEntry {
                head,
                len: seg_max * 512 + 1
            }
        );
    }
}

#[test]
fn memory_regions_can_change_while_a_ring_runs() {
    let module = TestModule::start_untimed();
    let (mut front_end, mut driver) = module.connect_driver();
    front_end
        .connection
        .remove_mem_region(&front_end.describe_region(0, RAM_SIZE))
        .unwrap();
    driver.write(0, &[1; 512]);
    for start in (0..RAM_SIZE).step_by(1 << 19) {
        front_end
            .connection
            .add_mem_region(&front_end.describe_region(start, 1 << 19))
            .unwrap();
    }
    let across_regions = generate_random_bytes(4, 1 << 20);
    driver.write(0, &across_regions);
    assert!(driver.read(0, 1 << 20) == across_regions);

    front_end
        .connection
        .remove_mem_region(&front_end.describe_region(3 << 19, 1 << 19))
        .unwrap();
    assert_eq!(driver.execute_request(T_IN, 0, &[], 1 << 20).status, IOERR);
}

#[test]
fn invalid_front_end_is_rejected_and_the_next_is_served() {
    let module = TestModule::start_untimed();
    let invalid_setups: [fn(&mut FrontEnd) -> vhost::Result<()>; 5] = [
        |front_end| front_end.connection.set_vring_num(0, 100),
        |front_end| front_end.connection.set_vring_num(0, 2048),
        |front_end| {
            front_end
                .connection
                .add_mem_region(&front_end.describe_region(RAM_SIZE, 4096))
                .map(drop)
        },
        |front_end| {
            front_end
                .connection
                .add_mem_region(&front_end.describe_region(0, 4096))
                .map(drop)
        },
        |front_end| {
            front_end
                .connection
                .remove_mem_region(&front_end.describe_region(0, RAM_SIZE))
                .unwrap();
            front_end.send_ring_layout(&front_end.create_driver(0, 8))
        },
    ];
    for (index, invalid_setup) in invalid_setups.into_iter().enumerate() {
        assert!(
            invalid_setup(&mut FrontEnd::connect(&module, 0)).is_err(),
            "case {index}"
        );
    }
    let mut http_client = UnixStream::connect(&module.socket).unwrap();
    http_client.write_all(b"GET / HTTP/1").unwrap();
    assert_eq!(http_client.read(&mut [0]).unwrap(), 0);
    let (_front_end, mut driver) = module.connect_driver();
    assert_eq!(driver.read(0, 512), [0; 512]);
}

#[test]
fn partial_message_does_not_block_shutdown() {
    let mut module = TestModule::start_untimed();
    let mut stream = UnixStream::connect(&module.socket).unwrap();
    let get_features = [1_u32, 1, 0].map(u32::to_le_bytes).concat();
    stream
        .write_all(&[&get_features[..], &get_features[..5]].concat())
        .unwrap();
    stream.read_exact(&mut [0; 20]).unwrap();
    module.restart_server();
    assert!(!matches!(stream.read(&mut [0]), Ok(1)));
}
