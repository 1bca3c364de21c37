//! Reads, writes, clears and invalid input.

use pcmdimm_params::{
    Parameter, ParameterStore, ReadStorage, SerialPcm, SerialPcmError, Storage, StoreError,
};

const TABLE: [Parameter; 2] = [Parameter::new(9).with_frame_count(3), Parameter::new(0xff)];

#[test]
fn values_of_every_length_survive_a_restart_without_affecting_other_parameters() {
    let mut store = ParameterStore::init(SerialPcm::new(), TABLE).unwrap();
    store.write(0xff, b"neighbor").unwrap();
    for len in 0..=60 {
        // A value of all ones must not be mistaken for an unused frame.
        let value = vec![0xff; len];
        store.write(9, &value).unwrap();
        store = ParameterStore::init(store.into_storage(), TABLE).unwrap();
        assert_eq!(*store.read(9).unwrap().unwrap(), *value);
    }
    assert_eq!(&*store.read(0xff).unwrap().unwrap(), b"neighbor");
    assert!(store.parameters().eq(TABLE));
}

#[test]
fn clear_survives_a_restart() {
    let mut store = ParameterStore::init(SerialPcm::new(), TABLE).unwrap();
    store.write(9, b"x").unwrap();
    store.clear(9).unwrap();
    assert_eq!(
        ParameterStore::init(store.into_storage(), TABLE)
            .unwrap()
            .read(9),
        Ok(None)
    );
}

#[test]
fn corrupt_frame_is_reported_until_the_next_write() {
    let mut store = ParameterStore::init(SerialPcm::new(), TABLE).unwrap();
    store.write(9, b"abc").unwrap();
    store.storage_mut().write(1, b"c").unwrap();
    assert_eq!(store.read(9), Err(StoreError::CorruptFrame(9)));
    store.write(9, b"abc").unwrap();
    assert_eq!(&*store.read(9).unwrap().unwrap(), b"abc");
}

#[test]
fn invalid_requests_are_rejected_without_writing() {
    let mut store = ParameterStore::init(SerialPcm::new(), TABLE).unwrap();
    assert_eq!(store.write(9, &[0; 61]), Err(StoreError::ValueTooLong(61)));
    assert_eq!(store.write(1, b""), Err(StoreError::UnknownId(1)));
    assert_eq!(store.read(1), Err(StoreError::UnknownId(1)));
    let chip = store.storage_mut();
    assert_eq!(chip.write(u32::MAX, &[0]), Err(SerialPcmError::OutOfRange));
    assert_eq!(
        chip.read(SerialPcm::CAPACITY as u32 - 1, &mut [0; 2]),
        Err(SerialPcmError::OutOfRange)
    );
    assert_eq!(chip.take_traffic().writes, 0);
}

#[test]
fn invalid_tables_are_rejected() {
    let init = |table| ParameterStore::<_, 2>::init(SerialPcm::new(), table).err();
    let first = Parameter::new(1);
    assert_eq!(init([first, first]), Some(StoreError::DuplicateId(1)));
    for frame_count in [0, 1, 1025] {
        assert_eq!(
            init([first, Parameter::new(2).with_frame_count(frame_count)]),
            Some(StoreError::InvalidFrameCount(2))
        );
    }
}
