//! A module with a server, and the virtual machine's side of the socket.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use pcmdimm_device::{Device, DeviceOptions};
use pcmdimm_emulator::EngineHost;
use pcmdimm_engine::{Engine, TimingMode};
use pcmdimm_vhost::{BlockServer, RunningBlockServer};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserInflight};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::{FileOffset, GuestAddress, GuestMemoryMmap};

use crate::driver::Driver;

pub(crate) const DISK_SIZE: u64 = 16 << 20;
pub(crate) const RAM_SIZE: u64 = 16 << 20;
/// The address of the guest's RAM in the front end's process, as reported to the server.
const USER_BASE: u64 = 0x7f00_0000_0000;

pub(crate) const F_FLUSH: u64 = 1 << 9;
pub(crate) const F_EVENT_IDX: u64 = 1 << 29;
pub(crate) const F_PROTOCOL: u64 = 1 << 30;

pub(crate) struct TestModule {
    server: Option<RunningBlockServer>,
    pub engine: Engine,
    pub socket: PathBuf,
    _directory: tempfile::TempDir,
}

impl TestModule {
    /// Starts the default profile with timing off.
    pub(crate) fn start_untimed() -> Self {
        Self::new(DeviceOptions::new(), TimingMode::Off)
    }

    /// Starts a module whose reads take tenths of a second, so that tests can observe them in
    /// flight.
    pub(crate) fn start_slow() -> Self {
        let options = DeviceOptions::new()
            .profile("simple")
            .set("media.read_latency=10us");
        Self::new(
            options,
            TimingMode::Host {
                dilation: 2000.try_into().unwrap(),
            },
        )
    }

    pub(crate) fn new(options: DeviceOptions, timing: TimingMode) -> Self {
        let device = Device::open(&options.set(format!("block.size={DISK_SIZE}B"))).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let engine = Engine::start(device, timing).unwrap();
        let mut module = Self {
            server: None,
            engine,
            socket,
            _directory: directory,
        };
        module.restart_server();
        module
    }

    pub(crate) fn restart_server(&mut self) {
        self.server = None;
        let server = BlockServer::bind(&self.socket).unwrap();
        self.server = Some(server.spawn(EngineHost(self.engine.handle())).unwrap());
    }

    /// Returns the metric of the statistics at the JSON `pointer`.
    pub(crate) fn get_metric(&self, pointer: &str) -> u64 {
        let statistics =
            serde_json::to_value(self.engine.handle().collect_statistics().unwrap()).unwrap();
        statistics
            .pointer(pointer)
            .and_then(serde_json::Value::as_u64)
            .expect(pointer)
    }

    /// Returns the counts of malformed, unsupported and failed requests.
    pub(crate) fn get_disk_errors(&self) -> [u64; 3] {
        ["/disk/malformed", "/disk/unsupported", "/disk/failed"].map(|name| self.get_metric(name))
    }

    pub(crate) fn get_summary(&self) -> String {
        self.engine.handle().collect_statistics().unwrap().summary()
    }

    /// Connects a front end that accepts all features, and starts one queue.
    pub(crate) fn connect_driver(&self) -> (FrontEnd, Driver) {
        let mut front_end = FrontEnd::connect(self, 0);
        let driver = front_end.create_driver(0, 128);
        front_end.start_ring(&driver, 0);
        (front_end, driver)
    }
}

pub(crate) struct FrontEnd {
    pub connection: Frontend,
    pub ram: File,
    memory: GuestMemoryMmap,
    declined_features: u64,
    inflight: Option<(VhostUserInflight, File)>,
}

impl FrontEnd {
    /// Connects, accepts all features except `declined_features`, and shares the guest's RAM.
    pub(crate) fn connect(module: &TestModule, declined_features: u64) -> Self {
        let ram = tempfile::tempfile().unwrap();
        ram.set_len(RAM_SIZE).unwrap();
        let file = Some(FileOffset::new(ram.try_clone().unwrap(), 0));
        let memory =
            GuestMemoryMmap::from_ranges_with_files([(GuestAddress(0), RAM_SIZE as usize, file)]);
        let connection = negotiate_features(module, declined_features);
        let front_end = Self {
            connection,
            ram,
            memory: memory.unwrap(),
            declined_features,
            inflight: None,
        };
        front_end
            .connection
            .set_mem_table(&[front_end.describe_region(0, RAM_SIZE)])
            .unwrap();
        front_end
    }

    /// Connects to a restarted server, and passes it the same RAM and in-flight region.
    pub(crate) fn reconnect(&mut self, module: &TestModule) {
        self.connection = negotiate_features(module, self.declined_features);
        self.connection
            .set_mem_table(&[self.describe_region(0, RAM_SIZE)])
            .unwrap();
        if let Some((layout, file)) = &self.inflight {
            self.connection
                .set_inflight_fd(layout, file.as_raw_fd())
                .unwrap();
        }
    }

    /// Requests and retains an in-flight region, as QEMU does.
    pub(crate) fn track_inflight(&mut self) {
        let (layout, file) = self
            .connection
            .get_inflight_fd(&VhostUserInflight::new(0, 0, 4, 128))
            .unwrap();
        self.connection
            .set_inflight_fd(&layout, file.as_raw_fd())
            .unwrap();
        self.inflight = Some((layout, file));
    }

    pub(crate) fn describe_region(&self, start: u64, size: u64) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: start,
            memory_size: size,
            userspace_addr: USER_BASE + start,
            mmap_offset: start,
            mmap_handle: self.ram.as_raw_fd(),
        }
    }

    pub(crate) fn create_driver(&self, index: usize, size: u16) -> Driver {
        Driver::new(
            self.memory.clone(),
            index,
            size,
            self.declined_features & F_EVENT_IDX == 0,
        )
    }

    pub(crate) fn send_ring_layout(&self, driver: &Driver) -> vhost::Result<()> {
        self.connection.set_vring_num(driver.index, driver.size)?;
        let addresses = VringConfigData {
            queue_max_size: driver.size,
            queue_size: driver.size,
            desc_table_addr: USER_BASE + driver.descriptor_table,
            used_ring_addr: USER_BASE + driver.used_ring,
            avail_ring_addr: USER_BASE + driver.available_ring,
            ..VringConfigData::default()
        };
        self.connection.set_vring_addr(driver.index, &addresses)
    }

    /// Starts a ring in QEMU's order, and leaves it disabled.
    pub(crate) fn set_up_ring(&self, driver: &Driver, base: u16) {
        self.send_ring_layout(driver).unwrap();
        self.connection.set_vring_base(driver.index, base).unwrap();
        self.connection
            .set_vring_kick(driver.index, &driver.kick)
            .unwrap();
        self.connection
            .set_vring_call(driver.index, &driver.call)
            .unwrap();
    }

    pub(crate) fn start_ring(&mut self, driver: &Driver, base: u16) {
        self.set_up_ring(driver, base);
        self.connection
            .set_vring_enable(driver.index, true)
            .unwrap();
    }

    pub(crate) fn get_config(&mut self, offset: u32, len: u32) -> Vec<u8> {
        let buffer = vec![0; len as usize];
        let reply = self
            .connection
            .get_config(offset, len, VhostUserConfigFlags::empty(), &buffer);
        let (_, bytes) = reply.unwrap();
        bytes
    }

    pub(crate) fn set_config(&mut self, offset: u32, bytes: &[u8]) {
        self.connection
            .set_config(offset, VhostUserConfigFlags::empty(), bytes)
            .unwrap();
    }
}

/// Connects to `module`, and accepts all offered features except `declined_features`.
pub(crate) fn negotiate_features(module: &TestModule, declined_features: u64) -> Frontend {
    let mut connection = Frontend::connect(&module.socket, 256).unwrap();
    connection.set_owner().unwrap();
    connection
        .set_features(connection.get_features().unwrap() & !declined_features)
        .unwrap();
    if declined_features & F_PROTOCOL == 0 {
        let offered = connection.get_protocol_features().unwrap();
        assert!(offered.contains(VhostUserProtocolFeatures::REPLY_ACK));
        connection.set_protocol_features(offered).unwrap();
        connection.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    }
    connection
}
