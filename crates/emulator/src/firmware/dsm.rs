//! The ACPI `_DSM` functions of the NVDIMM and of its root device. Every output starts with a
//! status word. The structures have the layouts of Linux's `ndctl.h`.

use std::ops::Range;

use pcmdimm_device::{Device, Region};
use pcmdimm_guest::pmem::labels;
use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::health::build_health_report;
use super::mailbox::{MAX_PAYLOAD_SIZE, MODULE_FUNCTION_BASE};
use super::scrub::{AddressRangeScrub, AddressSpan, ScrubKind, iter_poisoned_lines};

// The function numbers.
const QUERY_SCRUB_CAPABILITIES: u32 = 1;
const START_SCRUB: u32 = 2;
const QUERY_SCRUB_STATUS: u32 = 3;
const CLEAR_ERRORS: u32 = 4;
const GET_HEALTH: u32 = MODULE_FUNCTION_BASE + 1;
const GET_LABEL_AREA_SIZE: u32 = MODULE_FUNCTION_BASE + 4;
const READ_LABELS: u32 = MODULE_FUNCTION_BASE + 5;
const WRITE_LABELS: u32 = MODULE_FUNCTION_BASE + 6;

// The status words. The upper half is the extended status of the function.
const SUCCESS: u32 = 0;
const NOT_SUPPORTED: u32 = 1;
const INVALID_INPUT: u32 = 3;
const HARDWARE_ERROR: u32 = 4;
const SCRUBS_PERSISTENT_MEMORY: u32 = 2 << 16;
const NEVER_SCRUBBED: u32 = 2 << 16;

const SHORT_SCRUB_FLAG: u8 = 2;
const MAX_LABEL_TRANSFER_SIZE: usize = 3840;

/// The input of `struct nd_cmd_ars_start`.
#[derive(FromBytes)]
#[repr(C)]
struct StartScrubInput {
    span: AddressSpan,
    memory_type: U16,
    flags: u8,
}

/// The input of a label read, and the start of the input of a label write.
#[derive(FromBytes)]
#[repr(C)]
struct LabelInput {
    offset: U32,
    len: U32,
}

/// The output of `struct nd_cmd_clear_error`.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct ClearErrorsOutput {
    status: U32,
    reserved: U32,
    cleared_len: U64,
}

/// Overwrites the poisoned line at an address, and returns whether it is readable again.
pub(crate) type PoisonClearer = Box<dyn Fn(&mut Device, u64) -> bool + Send>;

/// Executes the guest's `_DSM` calls on a device.
pub(crate) struct DsmHandler {
    clear_poison: PoisonClearer,
    /// The size of the NVDIMM's metadata before far memory. If it is nonzero, far memory is system
    /// memory, and stores no labels.
    metadata_size: u64,
    /// The guest-physical address of far memory, known after a call that spans the whole NVDIMM.
    base_address: Option<u64>,
    pub scrub: Option<AddressRangeScrub>,
}

fn encode_words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

impl DsmHandler {
    pub(crate) fn new(clear_poison: PoisonClearer, metadata_size: u64) -> Self {
        Self {
            clear_poison,
            metadata_size,
            base_address: None,
            scrub: None,
        }
    }

    /// Executes the `_DSM` function number `function` with `input`, and returns its output. Invalid
    /// input or an unknown function gives only the corresponding status word.
    pub(crate) fn handle_call(
        &mut self,
        device: &mut Device,
        function: u32,
        input: &[u8],
    ) -> Vec<u8> {
        self.try_handle_call(device, function, input)
            .unwrap_or_else(|| encode_words(&[INVALID_INPUT]))
    }

    /// Executes the `_DSM` function number `function` on `device`, and returns its output, which
    /// starts with a status word. Returns `None` if `input` is invalid.
    fn try_handle_call(
        &mut self,
        device: &mut Device,
        function: u32,
        input: &[u8],
    ) -> Option<Vec<u8>> {
        let far_size = device.region_range(Region::Far).end;
        Some(match function {
            QUERY_SCRUB_CAPABILITIES => {
                self.translate_span(&parse_input(input)?, far_size)?;
                let max_output_size = MAX_PAYLOAD_SIZE as u32;
                let clear_unit = LINE_SIZE as u32;
                encode_words(&[SCRUBS_PERSISTENT_MEMORY, max_output_size, clear_unit, 0])
            }
            START_SCRUB => {
                let StartScrubInput { span, flags, .. } = parse_input(input)?;
                let range = self.translate_span(&span, far_size)?;
                let kind = if flags & SHORT_SCRUB_FLAG != 0 {
                    ScrubKind::Short
                } else {
                    ScrubKind::Full
                };
                self.scrub = Some(AddressRangeScrub::start(device, range, kind));
                let estimated_seconds = 1;
                encode_words(&[SUCCESS, estimated_seconds])
            }
            QUERY_SCRUB_STATUS => match self.scrub.as_ref().zip(self.base_address) {
                Some((scrub, base_address)) => scrub.encode_status(base_address),
                // The output length covers only its own field.
                None => encode_words(&[NEVER_SCRUBBED, size_of::<u32>() as u32]),
            },
            CLEAR_ERRORS => {
                let range = self.translate_span(&parse_input(input)?, far_size)?;
                let cleared_len = self.clear_errors(device, range.clone()) - range.start;
                let output = ClearErrorsOutput {
                    status: SUCCESS.into(),
                    reserved: U32::ZERO,
                    cleared_len: cleared_len.into(),
                };
                output.as_bytes().to_vec()
            }
            GET_HEALTH => [
                &SUCCESS.to_le_bytes(),
                build_health_report(device).as_bytes(),
            ]
            .concat(),
            GET_LABEL_AREA_SIZE => encode_words(&[
                SUCCESS,
                labels::AREA_SIZE as u32,
                MAX_LABEL_TRANSFER_SIZE as u32,
            ]),
            READ_LABELS => {
                let area = self.read_label_area(device);
                [&SUCCESS.to_le_bytes(), &area[parse_label_range(input)?]].concat()
            }
            WRITE_LABELS if self.metadata_size == 0 => {
                let mut area = self.read_label_area(device);
                let range = parse_label_range(input)?;
                let data = input[size_of::<LabelInput>()..].get(..range.len())?;
                area[range].copy_from_slice(data);
                let result = device.write_labels(&area);
                encode_words(&[result.map_or(HARDWARE_ERROR, |()| SUCCESS)])
            }
            _ => encode_words(&[NOT_SUPPORTED]),
        })
    }

    /// Translates the guest-physical `span` to offsets into far memory. The first span that covers
    /// the whole NVDIMM sets `base_address`. Returns `None` until then, or if `span` is not
    /// line-aligned or exceeds `far_size`.
    fn translate_span(&mut self, span: &AddressSpan, far_size: u64) -> Option<Range<u64>> {
        let address = span.address.get();
        let len = span.len.get();
        let end = address.checked_add(len)?;
        if len == self.metadata_size + far_size {
            self.base_address
                .get_or_insert(address + self.metadata_size);
        }
        let base = self.base_address?;
        let range = address.saturating_sub(base)..end.saturating_sub(base);
        (range.end <= far_size && range.start.is_multiple_of(LINE_SIZE)).then_some(range)
    }

    /// Clears the poisoned lines in `range`. Returns the offset of the first line that stays
    /// poisoned, or else the end of `range`.
    fn clear_errors(&self, device: &mut Device, range: Range<u64>) -> u64 {
        for page in (range.start - range.start % PAGE_SIZE..range.end).step_by(PAGE_LEN) {
            if device.damage_generation() == 0 {
                break;
            }
            for line in iter_poisoned_lines(device, page) {
                if range.contains(&line) && !(self.clear_poison)(device, line) {
                    return line;
                }
            }
        }
        range.end
    }

    /// Returns the stored label area, or else one with a single namespace over the whole NVDIMM.
    fn read_label_area(&self, device: &mut Device) -> Vec<u8> {
        let mut area = vec![0; labels::AREA_SIZE];
        if self.metadata_size == 0 && device.read_labels(&mut area) {
            return area;
        }
        let far_size = device.region_range(Region::Far).end;
        labels::build_single_namespace_area(self.metadata_size + far_size)
    }
}

/// Reads a `T` from the start of `input`.
fn parse_input<T: FromBytes>(input: &[u8]) -> Option<T> {
    T::read_from_prefix(input).ok().map(|(value, _)| value)
}

/// Returns the range of the label area that `input` names, if it is valid for one call.
fn parse_label_range(input: &[u8]) -> Option<Range<usize>> {
    let LabelInput { offset, len } = parse_input(input)?;
    let start = offset.get() as usize;
    let range = start..start + len.get() as usize;
    (range.len() <= MAX_LABEL_TRANSFER_SIZE && range.end <= labels::AREA_SIZE).then_some(range)
}

#[cfg(test)]
mod tests {
    use pcmdimm_device::DeviceOptions;

    use super::*;

    const FAR_SIZE: u64 = 16 << 20;
    const BASE_ADDRESS: u64 = 1 << 32;

    fn create_handler() -> (DsmHandler, Device) {
        let mut device = Device::open(&DeviceOptions::new().set("far.size=16MiB")).unwrap();
        let clear_poison = |device: &mut Device, line| device.write_untimed(line, &[0; 64]).is_ok();
        let mut handler = DsmHandler::new(Box::new(clear_poison), 0);
        handler.handle_call(
            &mut device,
            QUERY_SCRUB_CAPABILITIES,
            &encode_range(BASE_ADDRESS, FAR_SIZE),
        );
        (handler, device)
    }

    fn encode_range(address: u64, len: u64) -> Vec<u8> {
        [address, len, 0].map(u64::to_le_bytes).concat()
    }

    #[test]
    fn clear_errors_changes_only_poisoned_lines_in_its_range() {
        let (mut handler, mut device) = create_handler();
        device.write_untimed(0, &[7; 1024]).unwrap();
        device.inject_error(64, 9).unwrap();
        device.inject_error(512, 9).unwrap();
        let output =
            handler.handle_call(&mut device, CLEAR_ERRORS, &encode_range(BASE_ADDRESS, 512));
        assert_eq!(output, encode_words(&[SUCCESS, 0, 512, 0]));
        assert_eq!(device.get_poison_mask(0), 1 << 8);
        let mut bytes = [0; 512];
        device.read_untimed(0, &mut bytes).unwrap();
        assert_eq!([bytes[0], bytes[64], bytes[128]], [7, 0, 7]);
    }

    #[test]
    fn range_outside_far_memory_is_rejected() {
        let (mut handler, mut device) = create_handler();
        for input in [
            encode_range(BASE_ADDRESS + FAR_SIZE, 64),
            encode_range(u64::MAX, FAR_SIZE),
            encode_range(BASE_ADDRESS + 1, u64::MAX),
        ] {
            for function in [QUERY_SCRUB_CAPABILITIES, START_SCRUB, CLEAR_ERRORS] {
                assert_eq!(
                    handler.handle_call(&mut device, function, &input),
                    encode_words(&[INVALID_INPUT])
                );
            }
        }
    }

    #[test]
    fn range_outside_the_label_area_is_rejected() {
        let (mut handler, mut device) = create_handler();
        for input in [[labels::AREA_SIZE as u32, 1], [0, 4000], [u32::MAX; 2]] {
            for function in [READ_LABELS, WRITE_LABELS] {
                assert_eq!(
                    handler.handle_call(&mut device, function, &encode_words(&input)),
                    encode_words(&[INVALID_INPUT])
                );
            }
        }
    }
}
