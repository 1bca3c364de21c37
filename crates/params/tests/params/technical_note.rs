//! The store meets the endurance, traffic and RAM values of Micron's technical note.

use pcmdimm_params::{Parameter, ParameterStore, SerialPcm, SerialPcmError, StoreError};

fn create_table<const N: usize>() -> [Parameter; N] {
    std::array::from_fn(|id| Parameter::new(id as u8))
}

#[test]
fn ring_survives_1024_times_the_endurance_of_its_cells() {
    let parameter = Parameter::new(7);
    for endurance in [1, 10, 300] {
        let mut store =
            ParameterStore::init(SerialPcm::with_endurance(endurance), [parameter]).unwrap();
        let updates = (0..).take_while(|_| store.write(7, &[1]).is_ok()).count() as u64;
        assert_eq!(updates, parameter.max_updates(endurance));
        assert_eq!(
            store.write(7, &[2]),
            Err(StoreError::Storage(SerialPcmError::WornOut(0)))
        );
        assert_eq!(store.read(7).unwrap().as_deref(), Some(&[1][..]));
        assert_eq!(store.storage_mut().max_writes(), endurance);
    }
    assert_eq!(parameter.max_updates(SerialPcm::ENDURANCE), 1_024_000_000);
}

#[test]
fn each_operation_transfers_one_frame() {
    let mut store = ParameterStore::init(SerialPcm::new(), create_table::<20>()).unwrap();
    store.storage_mut().take_traffic();

    store.write(3, b"abc").unwrap();
    let write = store.storage_mut().take_traffic();
    assert_eq!((write.bytes_read, write.bytes_written), (0, 64));

    store.read(3).unwrap();
    let read = store.storage_mut().take_traffic();
    assert_eq!(
        (read.reads, read.bytes_read, read.bytes_written),
        (1, 64, 0)
    );
    assert_eq!(read.busy_time().as_nanos(), 68 * 8 * 1000 / 66);

    store.clear(3).unwrap();
    assert_eq!(store.storage_mut().take_traffic(), write);
}

#[test]
fn init_takes_eleven_reads_for_any_position_of_the_newest_frame() {
    let table = [Parameter::new(0)];
    let mut store = ParameterStore::init(SerialPcm::new(), table).unwrap();
    for update in 0..2100u16 {
        store.write(0, &update.to_le_bytes()).unwrap();
        store.storage_mut().take_traffic();
        store = ParameterStore::init(store.into_storage(), table).unwrap();
        let traffic = store.storage_mut().take_traffic();
        assert_eq!((traffic.reads, traffic.writes), (11, 0));
        assert_eq!(*store.read(0).unwrap().unwrap(), update.to_le_bytes());
    }
}

#[test]
fn twenty_parameters_take_under_a_kilobyte_of_ram() {
    assert!(size_of::<ParameterStore<SerialPcm, 20>>() - size_of::<SerialPcm>() <= 1000);
}

#[test]
fn chip_holds_all_256_ids_with_the_maximum_frame_count() {
    let table = create_table::<256>();
    let mut store = ParameterStore::init(SerialPcm::new(), table).unwrap();
    for _ in 0..1024 {
        store.write(255, b"last").unwrap();
    }
    assert_eq!(&*store.read(255).unwrap().unwrap(), b"last");
}
