//! The guest's side of one split virtqueue, written from the virtio specification.

use std::sync::atomic::{Ordering, fence};
use std::time::{Duration, Instant};

use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITE: u16 = 2;
pub(crate) const INDIRECT: u16 = 4;

pub(crate) const T_IN: u32 = 0;
pub(crate) const T_OUT: u32 = 1;
pub(crate) const T_FLUSH: u32 = 4;
pub(crate) const T_GET_ID: u32 = 8;
pub(crate) const T_DISCARD: u32 = 11;
pub(crate) const T_WRITE_ZEROES: u32 = 13;

pub(crate) const OK: u8 = 0;
pub(crate) const IOERR: u8 = 1;
pub(crate) const UNSUPP: u8 = 2;
/// The fill byte of a writable buffer before the device writes it.
pub(crate) const UNTOUCHED: u8 = 0xee;

/// The fields of a descriptor, without its link.
#[derive(Clone, Copy)]
pub(crate) struct GuestBuffer {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
}

impl GuestBuffer {
    pub(crate) fn new(address: u64, len: u32, flags: u16) -> Self {
        Self {
            address,
            len,
            flags,
        }
    }

    /// Encodes the descriptor with a link to `next`, or as the last one of the chain at `head`.
    fn encode(self, next: Option<u16>, head: u16) -> Vec<u8> {
        let flags = self.flags | next.map_or(0, |_| NEXT);
        [
            &self.address.to_le_bytes()[..],
            &self.len.to_le_bytes(),
            &flags.to_le_bytes(),
            &next.unwrap_or(head).to_le_bytes(),
        ]
        .concat()
    }
}

/// An entry of the used ring.
#[derive(Debug, PartialEq)]
pub(crate) struct UsedEntry {
    pub head: u16,
    pub len: u32,
}

/// What the device has written for a request.
#[derive(Debug, PartialEq)]
pub(crate) struct Reply {
    pub status: u8,
    pub data: Vec<u8>,
}

pub(crate) fn encode_header(kind: u32, sector: u64) -> Vec<u8> {
    [u64::from(kind).to_le_bytes(), sector.to_le_bytes()].concat()
}

pub(crate) fn encode_range(sector: u64, sector_count: u32, flags: u32) -> Vec<u8> {
    [
        &sector.to_le_bytes()[..],
        &sector_count.to_le_bytes(),
        &flags.to_le_bytes(),
    ]
    .concat()
}

#[track_caller]
pub(crate) fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(
            Instant::now() < deadline,
            "timed out waiting for {description}"
        );
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// A request that has been made available to the device.
#[derive(Clone, Copy)]
pub(crate) struct SentRequest {
    pub head: u16,
    reply_address: u64,
    read_len: u32,
}

pub(crate) struct Driver {
    memory: GuestMemoryMmap,
    pub index: usize,
    pub size: u16,
    event_idx: bool,
    pub descriptor_table: u64,
    pub available_ring: u64,
    pub used_ring: u64,
    pub kick: EventFd,
    pub call: EventFd,
    /// The guest address of the next buffer to allocate.
    pub next_buffer_address: u64,
    next_descriptor: u16,
    pub available_index: u16,
    pub next_used_index: u16,
}

impl Driver {
    pub(crate) fn new(memory: GuestMemoryMmap, index: usize, size: u16, event_idx: bool) -> Self {
        let descriptor_table = 0x1_0000 * (index as u64 % 8 + 1);
        memory
            .write_slice(&[0; 0xc000], GuestAddress(descriptor_table))
            .unwrap();
        let event = || EventFd::new(EFD_NONBLOCK).unwrap();
        Self {
            memory,
            index,
            size,
            event_idx,
            descriptor_table,
            available_ring: descriptor_table + 0x4000,
            used_ring: descriptor_table + 0x8000,
            kick: event(),
            call: event(),
            next_buffer_address: (index as u64 % 8 + 1) << 20,
            next_descriptor: 0,
            available_index: 0,
            next_used_index: 0,
        }
    }

    pub(crate) fn load_u16(&self, address: u64) -> u16 {
        self.memory
            .load(GuestAddress(address), Ordering::Acquire)
            .unwrap()
    }

    pub(crate) fn store_u16(&self, address: u64, value: u16) {
        self.memory
            .store(value, GuestAddress(address), Ordering::Release)
            .unwrap();
    }

    pub(crate) fn read_bytes(&self, address: u64, len: u32) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.memory
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    /// Allocates a device-readable buffer that holds `bytes`.
    pub(crate) fn allocate_readable(&mut self, bytes: &[u8]) -> GuestBuffer {
        let address = self.next_buffer_address;
        self.next_buffer_address += bytes.len() as u64;
        self.memory
            .write_slice(bytes, GuestAddress(address))
            .unwrap();
        GuestBuffer::new(address, bytes.len() as u32, 0)
    }

    /// Allocates a device-writable buffer that is filled with [`UNTOUCHED`].
    pub(crate) fn allocate_writable(&mut self, len: u32) -> GuestBuffer {
        let buffer = self.allocate_readable(&vec![UNTOUCHED; len as usize]);
        GuestBuffer::new(buffer.address, len, WRITE)
    }

    /// Writes `buffers` as a chain in the ring's table, and returns its head. If the last buffer
    /// has the `NEXT` flag, it links back to the head.
    pub(crate) fn write_chain(&mut self, buffers: &[GuestBuffer]) -> u16 {
        let head = self.next_descriptor;
        for (position, buffer) in buffers.iter().enumerate() {
            let address = self.descriptor_table + 16 * u64::from(self.next_descriptor);
            self.next_descriptor = (self.next_descriptor + 1) % self.size;
            let next = (position + 1 < buffers.len()).then_some(self.next_descriptor);
            self.memory
                .write_slice(&buffer.encode(next, head), GuestAddress(address))
                .unwrap();
        }
        head
    }

    /// Writes `buffers` as a chain in a new table, and returns the indirect descriptor for it.
    pub(crate) fn write_indirect_table(&mut self, buffers: &[GuestBuffer]) -> GuestBuffer {
        let mut entries = Vec::new();
        for (buffer, next) in buffers.iter().zip(1..) {
            let has_next = usize::from(next) < buffers.len();
            entries.extend(buffer.encode(has_next.then_some(next), 0));
        }
        let table = self.allocate_readable(&entries);
        GuestBuffer::new(table.address, table.len, INDIRECT)
    }

    /// Whether the device has requested a kick for the next available entry.
    pub(crate) fn needs_kick(&self) -> bool {
        if self.event_idx {
            self.load_u16(self.used_ring + 4 + 8 * u64::from(self.size)) == self.available_index
        } else {
            self.load_u16(self.used_ring) & 1 == 0
        }
    }

    /// Makes a head available, and kicks only if the device asks for that.
    pub(crate) fn make_available(&mut self, head: u16) {
        self.store_u16(
            self.available_ring + 4 + 2 * u64::from(self.available_index % self.size),
            head,
        );
        self.store_u16(
            self.available_ring + 2,
            self.available_index.wrapping_add(1),
        );
        fence(Ordering::SeqCst);
        if self.needs_kick() {
            self.kick.write(1).unwrap();
        }
        self.available_index = self.available_index.wrapping_add(1);
    }

    pub(crate) fn used_index(&self) -> u16 {
        self.load_u16(self.used_ring + 2)
    }

    /// Asks for an interrupt when the used entry numbered `index` is written.
    pub(crate) fn set_used_event(&self, index: u16) {
        self.store_u16(self.available_ring + 4 + 2 * u64::from(self.size), index);
        fence(Ordering::SeqCst);
    }

    /// Waits for the next used entry. A lost interrupt causes a timeout.
    #[track_caller]
    pub(crate) fn wait_for_used(&mut self) -> UsedEntry {
        self.set_used_event(self.next_used_index);
        while self.used_index() == self.next_used_index {
            wait_until("an interrupt", || self.call.read().is_ok());
        }
        let entry = self.used_ring + 4 + 8 * u64::from(self.next_used_index % self.size);
        self.next_used_index = self.next_used_index.wrapping_add(1);
        UsedEntry {
            head: self.load_u16(entry),
            len: self.memory.read_obj(GuestAddress(entry + 4)).unwrap(),
        }
    }

    /// Makes a request of type `kind` available, with `data` to write and space to read `read_len`
    /// bytes.
    pub(crate) fn send_request(
        &mut self,
        kind: u32,
        sector: u64,
        data: &[u8],
        read_len: u32,
    ) -> SentRequest {
        let request = self.allocate_readable(&[&encode_header(kind, sector), data].concat());
        let reply = self.allocate_writable(read_len + 1);
        let head = self.write_chain(&[request, reply]);
        self.make_available(head);
        SentRequest {
            head,
            reply_address: reply.address,
            read_len,
        }
    }

    /// Reads the reply to a completed request.
    pub(crate) fn read_reply(&self, sent: SentRequest) -> Reply {
        let mut data = self.read_bytes(sent.reply_address, sent.read_len + 1);
        let status = data.pop().unwrap();
        Reply { status, data }
    }

    /// Sends a request, waits for its completion, and frees its buffers.
    #[track_caller]
    pub(crate) fn execute_request(
        &mut self,
        kind: u32,
        sector: u64,
        data: &[u8],
        read_len: u32,
    ) -> Reply {
        let first_buffer_address = self.next_buffer_address;
        let sent = self.send_request(kind, sector, data, read_len);
        assert_eq!(self.wait_for_used().head, sent.head);
        self.next_buffer_address = first_buffer_address;
        self.read_reply(sent)
    }

    #[track_caller]
    pub(crate) fn write(&mut self, sector: u64, data: &[u8]) {
        assert_eq!(self.execute_request(T_OUT, sector, data, 0).status, OK);
    }

    #[track_caller]
    pub(crate) fn read(&mut self, sector: u64, len: u32) -> Vec<u8> {
        let Reply { status, data } = self.execute_request(T_IN, sector, &[], len);
        assert_eq!(status, OK);
        data
    }
}

pub(crate) fn generate_random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
