//! A model of the technical note's chip: 128 Mb of bit-alterable phase-change memory on a 66 MHz
//! serial bus.

use alloc::collections::BTreeMap;
use core::time::Duration;

use embedded_storage::{ReadStorage, Storage};

const PAGE_SIZE: usize = 64;
const CLOCK_HZ: u128 = 66_000_000;
/// An opcode and three bytes of address.
const COMMAND_BYTES: u64 = 4;
/// An assumption, since the technical note gives no programming time.
const PAGE_PROGRAM_NS: u128 = 120_000;

/// The reason that the chip rejected a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SerialPcmError {
    /// The command extends past the last address.
    #[error("the command extends past the end of the chip")]
    OutOfRange,
    /// The byte at this address has reached its endurance. It retains its last value.
    #[error("the byte at {0:#x} is worn out")]
    WornOut(u32),
    /// The power is off; see [`SerialPcm::power_on`].
    #[error("the chip has no power")]
    PowerOff,
}

/// Counts of the commands and bytes on the serial bus.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BusTraffic {
    /// Read commands.
    pub reads: u64,
    /// Write commands, one for each 64-byte page touched.
    pub writes: u64,
    /// Bytes read.
    pub bytes_read: u64,
    /// Bytes written.
    pub bytes_written: u64,
}

impl BusTraffic {
    /// Returns the time that the chip takes for this traffic.
    pub fn busy_time(&self) -> Duration {
        let bytes =
            (self.reads + self.writes) * COMMAND_BYTES + self.bytes_read + self.bytes_written;
        let bus_ns = u128::from(bytes) * 8 * 1_000_000_000 / CLOCK_HZ;
        Duration::from_nanos((bus_ns + u128::from(self.writes) * PAGE_PROGRAM_NS) as u64)
    }
}

#[derive(Clone, Debug)]
struct ChipPage {
    bytes: [u8; PAGE_SIZE],
    write_counts: [u32; PAGE_SIZE],
}

const BLANK_PAGE: ChipPage = ChipPage {
    bytes: [0xff; PAGE_SIZE],
    write_counts: [0; PAGE_SIZE],
};

#[derive(Clone, Copy, Debug)]
enum PowerState {
    On,
    Failing {
        remaining_bytes: u64,
        torn_byte: Option<u8>,
    },
    Off,
}

/// A simulated serial PCM chip that counts its traffic, wears out, and can lose power.
#[derive(Clone, Debug)]
pub struct SerialPcm {
    pages: BTreeMap<usize, ChipPage>,
    endurance: u32,
    power: PowerState,
    traffic: BusTraffic,
}

impl Default for SerialPcm {
    fn default() -> Self {
        Self::with_endurance(Self::ENDURANCE)
    }
}

impl SerialPcm {
    /// The size in bytes.
    pub const CAPACITY: usize = (128 << 20) / 8;
    /// The number of writes that each cell is rated for.
    pub const ENDURANCE: u32 = 1_000_000;

    /// Creates a blank chip.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a blank chip whose cells each endure `endurance` writes.
    pub fn with_endurance(endurance: u32) -> Self {
        Self {
            pages: BTreeMap::new(),
            endurance,
            power: PowerState::On,
            traffic: BusTraffic::default(),
        }
    }

    /// Cuts the power after `byte_count` more bytes are written. The next byte is set to
    /// `torn_byte`, or is unchanged for `None`.
    pub fn cut_power_after(&mut self, byte_count: u64, torn_byte: Option<u8>) {
        self.power = PowerState::Failing {
            remaining_bytes: byte_count,
            torn_byte,
        };
    }

    /// Restores the power, and cancels a pending cut.
    pub fn power_on(&mut self) {
        self.power = PowerState::On;
    }

    /// Returns the traffic since the last call.
    pub fn take_traffic(&mut self) -> BusTraffic {
        core::mem::take(&mut self.traffic)
    }

    /// Returns the write count of the most worn byte.
    pub fn max_writes(&self) -> u32 {
        self.pages
            .values()
            .flat_map(|page| page.write_counts)
            .max()
            .unwrap_or(0)
    }

    /// Checks that the chip is powered and the range is valid, and returns `offset`.
    fn check_access(&self, offset: u32, len: usize) -> Result<usize, SerialPcmError> {
        if matches!(self.power, PowerState::Off) {
            return Err(SerialPcmError::PowerOff);
        }
        let is_in_range = len <= Self::CAPACITY && offset as usize <= Self::CAPACITY - len;
        is_in_range
            .then_some(offset as usize)
            .ok_or(SerialPcmError::OutOfRange)
    }

    /// Executes one write command for `bytes` at `start`, which lie within one page. Stops with an
    /// error at a worn-out byte or a pending power cut; the earlier bytes stay written.
    fn write_in_page(&mut self, start: usize, bytes: &[u8]) -> Result<(), SerialPcmError> {
        self.traffic.writes += 1;
        let page = self.pages.entry(start / PAGE_SIZE).or_insert(BLANK_PAGE);
        for (address, &byte) in (start..).zip(bytes) {
            let index = address % PAGE_SIZE;
            if page.write_counts[index] >= self.endurance {
                return Err(SerialPcmError::WornOut(address as u32));
            }
            page.write_counts[index] += 1;
            match &mut self.power {
                PowerState::Failing {
                    remaining_bytes: 0,
                    torn_byte,
                } => {
                    page.bytes[index] = torn_byte.unwrap_or(page.bytes[index]);
                    self.power = PowerState::Off;
                    return Err(SerialPcmError::PowerOff);
                }
                PowerState::Failing {
                    remaining_bytes, ..
                } => *remaining_bytes -= 1,
                PowerState::On | PowerState::Off => {}
            }
            page.bytes[index] = byte;
            self.traffic.bytes_written += 1;
        }
        Ok(())
    }
}

impl ReadStorage for SerialPcm {
    type Error = SerialPcmError;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), SerialPcmError> {
        let start = self.check_access(offset, bytes.len())?;
        self.traffic.reads += 1;
        self.traffic.bytes_read += bytes.len() as u64;
        for (address, byte) in (start..).zip(bytes) {
            *byte = self
                .pages
                .get(&(address / PAGE_SIZE))
                .unwrap_or(&BLANK_PAGE)
                .bytes[address % PAGE_SIZE];
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        Self::CAPACITY
    }
}

impl Storage for SerialPcm {
    fn write(&mut self, offset: u32, mut bytes: &[u8]) -> Result<(), SerialPcmError> {
        let mut address = self.check_access(offset, bytes.len())?;
        while !bytes.is_empty() {
            let (chunk, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - address % PAGE_SIZE));
            self.write_in_page(address, chunk)?;
            address += chunk.len();
            bytes = rest;
        }
        Ok(())
    }
}
