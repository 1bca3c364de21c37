//! The store's four operations: init, read, write and clear.

use embedded_storage::Storage;

use crate::frame::{FRAME_SIZE, LAP_OFFSET, decode_frame, encode_frame};
use crate::ring::FrameRing;
use crate::{Parameter, ParameterValue, StoreError};

/// A store of `N` parameters, on a storage that needs no erase and whose unwritten bytes are `0xff`.
#[derive(Debug)]
pub struct ParameterStore<S, const N: usize> {
    storage: S,
    rings: [FrameRing; N],
}

impl<S: Storage, const N: usize> ParameterStore<S, N> {
    /// Opens the store by finding the newest frame of each parameter in `table`. It writes nothing.
    ///
    /// The rings are consecutive from address 0. So a later table may append entries, but must not
    /// change the existing ones.
    pub fn init(mut storage: S, table: [Parameter; N]) -> Result<Self, StoreError<S::Error>> {
        for (index, parameter) in table.iter().enumerate() {
            if !(Parameter::MIN_FRAMES..=Parameter::MAX_FRAMES).contains(&parameter.frame_count()) {
                return Err(StoreError::InvalidFrameCount(parameter.id()));
            }
            if table[..index]
                .iter()
                .any(|earlier| earlier.id() == parameter.id())
            {
                return Err(StoreError::DuplicateId(parameter.id()));
            }
        }
        let mut total_size = 0;
        let mut rings = table.map(|parameter| {
            let start_address = total_size as u32;
            total_size += parameter.ring_size();
            FrameRing {
                parameter,
                start_address,
                newest: None,
            }
        });
        if total_size > storage.capacity() {
            return Err(StoreError::InsufficientCapacity(total_size));
        }
        for ring in &mut rings {
            ring.newest = ring
                .find_newest(&mut storage)
                .map_err(StoreError::Storage)?;
        }
        Ok(Self { storage, rings })
    }

    /// Returns the value of parameter `id`, or `None` if it was never written or has been cleared.
    pub fn read(&mut self, id: u8) -> Result<Option<ParameterValue>, StoreError<S::Error>> {
        let ring = self.rings[self.find_ring(id)?];
        let Some(newest) = ring.newest else {
            return Ok(None);
        };
        let mut frame = [0; FRAME_SIZE];
        self.storage
            .read(ring.frame_address(newest.index), &mut frame)
            .map_err(StoreError::Storage)?;
        decode_frame(id, &frame).map_err(|_| StoreError::CorruptFrame(id))
    }

    /// Sets parameter `id` to a `value` of up to [`ParameterValue::MAX_LEN`] bytes.
    ///
    /// If the storage fails, call [`init`](Self::init) before writing again. The parameter then has
    /// either its old or its new value.
    pub fn write(&mut self, id: u8, value: &[u8]) -> Result<(), StoreError<S::Error>> {
        if value.len() > ParameterValue::MAX_LEN {
            return Err(StoreError::ValueTooLong(value.len()));
        }
        self.append_frame(id, Some(value))
    }

    /// Removes the value of parameter `id`. Nothing is erased: a new frame records the removal.
    pub fn clear(&mut self, id: u8) -> Result<(), StoreError<S::Error>> {
        self.append_frame(id, None)
    }

    /// Iterates over the entries of the parameter table.
    pub fn parameters(&self) -> impl Iterator<Item = Parameter> + use<S, N> {
        self.rings.map(|ring| ring.parameter).into_iter()
    }

    /// Returns the underlying storage.
    pub fn storage_mut(&mut self) -> &mut S {
        &mut self.storage
    }

    /// Closes the store, and returns the underlying storage.
    pub fn into_storage(self) -> S {
        self.storage
    }

    /// Returns the index in `rings` of parameter `id`.
    fn find_ring(&self, id: u8) -> Result<usize, StoreError<S::Error>> {
        let index = self.rings.iter().position(|ring| ring.parameter.id() == id);
        index.ok_or(StoreError::UnknownId(id))
    }

    /// Writes and commits the next frame of parameter `id`. The `value` is `None` for a clear.
    fn append_frame(&mut self, id: u8, value: Option<&[u8]>) -> Result<(), StoreError<S::Error>> {
        let ring = &mut self.rings[self.find_ring(id)?];
        let position = ring.next_position();
        let address = ring.frame_address(position.index);
        // The lap number needs its own command, because the bytes of one are written in any order.
        self.storage
            .write(address, &encode_frame(id, value))
            .map_err(StoreError::Storage)?;
        self.storage
            .write(address + LAP_OFFSET as u32, &[position.lap])
            .map_err(StoreError::Storage)?;
        ring.newest = Some(position);
        Ok(())
    }
}
