//! After a power cut, a parameter has its old value or its new one.

use pcmdimm_params::{Parameter, ParameterStore, SerialPcm};

/// A power cut after this many bytes lets a write complete.
const FRAME_SIZE: u64 = 64;
const LAP_OFFSET: u64 = FRAME_SIZE - 1;

/// A chip that holds one parameter.
#[derive(Clone)]
struct TestChip {
    storage: SerialPcm,
    frame_count: u16,
}

impl TestChip {
    fn new(frame_count: u16) -> Self {
        Self {
            storage: SerialPcm::new(),
            frame_count,
        }
    }

    /// Performs update number `update` with a power cut after `byte_count` bytes, restarts, and
    /// asserts that the value is the old or the new one.
    fn update_with_power_cut(
        mut self,
        update: usize,
        byte_count: u64,
        torn_byte: Option<u8>,
    ) -> Self {
        let table = [Parameter::new(0).with_frame_count(self.frame_count)];
        // Each value differs from its predecessors in every byte, and every seventh is a clear.
        let new_value = (update % 7 != 6).then(|| vec![update as u8; 60 - update % 3]);
        let mut store = ParameterStore::init(self.storage, table).unwrap();
        let old_value = store.read(0).unwrap();
        store.storage_mut().cut_power_after(byte_count, torn_byte);
        let result = match &new_value {
            Some(bytes) => store.write(0, bytes),
            None => store.clear(0),
        };
        assert_eq!(result.is_ok(), byte_count == FRAME_SIZE);

        store.storage_mut().power_on();
        let mut store = ParameterStore::init(store.into_storage(), table).unwrap();
        let value = store.read(0).unwrap();
        assert!(
            value.as_deref() == new_value.as_deref() || (value == old_value && result.is_err()),
            "cut after {byte_count} bytes, torn byte {torn_byte:?}"
        );
        self.storage = store.into_storage();
        self
    }

    fn complete_update(self, update: usize) -> Self {
        self.update_with_power_cut(update, FRAME_SIZE, None)
    }
}

#[test]
fn cut_at_any_byte_is_safe_while_the_ring_and_the_lap_number_wrap() {
    for frame_count in [2, 3] {
        let mut chip = TestChip::new(frame_count);
        // The lap number wraps after 255 laps.
        for update in 0..usize::from(frame_count) * 258 {
            for byte_count in 0..FRAME_SIZE {
                chip.clone().update_with_power_cut(update, byte_count, None);
            }
            chip = chip.complete_update(update);
        }
    }
}

#[test]
fn repeated_cuts_with_torn_bytes_are_safe_in_a_full_size_ring() {
    let mut chip = TestChip::new(Parameter::MAX_FRAMES);
    for update in 0..1030 {
        for byte_count in 0..=FRAME_SIZE {
            let torn_byte = (byte_count < LAP_OFFSET).then_some(byte_count as u8 ^ 0x55);
            chip = chip.update_with_power_cut(update, byte_count, torn_byte);
        }
    }
}

#[test]
fn store_keeps_working_after_a_lap_number_is_torn_to_any_value() {
    let mut chip = TestChip::new(3);
    for update in 0..7 {
        for torn_byte in 0..=u8::MAX {
            let mut torn_chip =
                chip.clone()
                    .update_with_power_cut(update, LAP_OFFSET, Some(torn_byte));
            for later_update in 100..107 {
                torn_chip = torn_chip.update_with_power_cut(later_update + 50, 30, None);
                torn_chip = torn_chip.complete_update(later_update);
            }
        }
        chip = chip.complete_update(update);
    }
}
