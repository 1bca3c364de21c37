//! The module's serial memory chip, whose parameter store holds the health counters and the user's
//! parameters.

use std::convert::Infallible;

use pcmdimm_media::{Space, Storage};
use pcmdimm_params::{Parameter, ParameterStore, ReadStorage};

use crate::error::{Error, UnreadableRecord};
use crate::statistics::Health;

const SPACE: Space = Space(128);

/// The chip has 128 Mbit: a ring of 1,024 frames for each of the 256 IDs.
const CHIP_CAPACITY: usize = 16 << 20;

/// The IDs below this one are reserved for the module.
const FIRST_USER_ID: u8 = 16;

/// The names of the health counters, indexed by parameter ID. Each is a little-endian `u64`.
const COUNTER_NAMES: [&str; COUNTER_COUNT] = [
    "power_cycles",
    "unsafe_shutdowns",
    "bytes_written",
    "data_losses",
];
const COUNTER_COUNT: usize = 4;

/// A parameter that has a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParameterInfo {
    /// The parameter's ID.
    pub id: u8,
    /// The name, if it is one of the module's counters, which are little-endian `u64` values.
    pub name: Option<&'static str>,
    /// The stored bytes.
    pub value: Vec<u8>,
}

/// The chip's cells. Bytes are stored inverted, since an erased cell reads as `0xff` and unwritten
/// storage as 0.
struct SerialChip<'a> {
    storage: &'a mut dyn Storage,
}

impl ReadStorage for SerialChip<'_> {
    type Error = Infallible;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.storage.read(SPACE, offset.into(), bytes);
        bytes.iter_mut().for_each(|byte| *byte = !*byte);
        Ok(())
    }

    fn capacity(&self) -> usize {
        CHIP_CAPACITY
    }
}

impl pcmdimm_params::Storage for SerialChip<'_> {
    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Infallible> {
        let inverted: Vec<_> = bytes.iter().map(|byte| !byte).collect();
        self.storage.write(SPACE, offset.into(), &inverted);
        Ok(())
    }
}

/// Opens the parameter store with only its first `N` IDs, which is faster than with all.
fn open_store<const N: usize>(storage: &mut dyn Storage) -> ParameterStore<SerialChip<'_>, N> {
    let table = std::array::from_fn(|id| Parameter::new(id as u8));
    ParameterStore::init(SerialChip { storage }, table).expect("the chip has space for every ID")
}

/// Returns the fields of `health`, in the order of [`COUNTER_NAMES`].
fn get_counters_mut(health: &mut Health) -> [&mut u64; COUNTER_COUNT] {
    [
        &mut health.power_cycles,
        &mut health.unsafe_shutdowns,
        &mut health.bytes_written,
        &mut health.data_losses,
    ]
}

/// Reads the health counters. One that was never stored is 0.
pub(super) fn load_health(storage: &mut dyn Storage) -> Result<Health, UnreadableRecord> {
    let mut health = Health::default();
    let mut store = open_store::<COUNTER_COUNT>(storage);
    for (id, counter) in (0..).zip(get_counters_mut(&mut health)) {
        let name = COUNTER_NAMES[usize::from(id)];
        let unreadable = || UnreadableRecord::Counter { id, name };
        if let Some(value) = store.read(id).map_err(|_| unreadable())? {
            *counter = u64::from_le_bytes((*value).try_into().map_err(|_| unreadable())?);
        }
    }
    Ok(health)
}

/// Writes the counters of `health` that differ from their stored values.
pub(super) fn store_health(storage: &mut dyn Storage, mut health: Health) {
    let mut store = open_store::<COUNTER_COUNT>(storage);
    for (id, counter) in (0..).zip(get_counters_mut(&mut health)) {
        let bytes = counter.to_le_bytes();
        if store.read(id).ok().flatten().as_deref() != Some(&bytes) {
            store.write(id, &bytes).expect("a counter fits in a frame");
        }
    }
}

/// Erases the health counter `id`, so that it restarts from 0.
pub(crate) fn erase_counter(storage: &mut dyn Storage, id: u8) {
    let mut store = open_store::<COUNTER_COUNT>(storage);
    store.clear(id).expect("the table has every counter");
}

/// The parameter store with all IDs, of which only the user's can be changed.
pub(super) struct ParameterArea<'a> {
    store: ParameterStore<SerialChip<'a>, 256>,
}

impl<'a> ParameterArea<'a> {
    /// Opens the store, after updating its counters from `health`.
    pub(super) fn open(storage: &'a mut dyn Storage, health: Health) -> Self {
        store_health(storage, health);
        Self {
            store: open_store(storage),
        }
    }

    pub(super) fn list_parameters(&mut self) -> Result<Vec<ParameterInfo>, Error> {
        let mut parameters = Vec::new();
        for id in 0..=u8::MAX {
            if let Some(value) = self.read_parameter(id)? {
                let name = COUNTER_NAMES.get(usize::from(id)).copied();
                parameters.push(ParameterInfo { id, name, value });
            }
        }
        Ok(parameters)
    }

    pub(super) fn read_parameter(&mut self, id: u8) -> Result<Option<Vec<u8>>, Error> {
        let value = self.store.read(id).map_err(Error::ParameterStore)?;
        Ok(value.map(|value| value.to_vec()))
    }

    pub(super) fn write_parameter(&mut self, id: u8, value: &[u8]) -> Result<(), Error> {
        check_user_id(id)?;
        self.store.write(id, value).map_err(Error::ParameterStore)
    }

    pub(super) fn clear_parameter(&mut self, id: u8) -> Result<(), Error> {
        check_user_id(id)?;
        self.store.clear(id).map_err(Error::ParameterStore)
    }
}

/// Rejects a reserved parameter ID, which is one below `FIRST_USER_ID`.
fn check_user_id(id: u8) -> Result<(), Error> {
    if id < FIRST_USER_ID {
        return Err(Error::ReservedParameter {
            id,
            first_user_id: FIRST_USER_ID,
        });
    }
    Ok(())
}
