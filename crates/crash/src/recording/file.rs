//! The file format of a recording: a signature, a version, the layout of [`persist`], and their CRC-32.

use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use super::{Action, MAX_DATA, MAX_STEPS, Recording, Step, persist, to_range};
use crate::Error;

const SIGNATURE: &[u8] = b"pcmdimm crash recording ";
const VERSION_1: &[u8] = b"1\n";
const VERSION_2: &[u8] = b"2\n";

impl Recording {
    /// Encodes the recording as a file, which ends in a little-endian CRC-32.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [SIGNATURE, VERSION_2].concat();
        persist::encode_version_2(self, &mut bytes);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Returns whether `head`, the start of a file, has a recording's signature.
    pub(crate) fn has_signature(head: &[u8]) -> bool {
        head.starts_with(SIGNATURE)
    }

    /// Decodes and validates the output of [`to_bytes`](Self::to_bytes), or a file of version 1.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let rest = bytes.strip_prefix(SIGNATURE).ok_or(Error::NotARecording)?;
        let (version, rest) = rest
            .split_at_checked(VERSION_2.len())
            .ok_or(Error::UnsupportedVersion)?;
        let decode = match version {
            VERSION_1 => persist::decode_version_1,
            VERSION_2 => persist::decode_version_2,
            _ => return Err(Error::UnsupportedVersion),
        };
        let (body, checksum) = rest
            .split_last_chunk::<4>()
            .ok_or(Error::CorruptRecording)?;
        if crc32fast::hash(&bytes[..bytes.len() - checksum.len()]).to_le_bytes() != *checksum {
            return Err(Error::CorruptRecording);
        }
        decode(body)
            .filter(Self::is_valid)
            .ok_or(Error::CorruptRecording)
    }

    /// Whether every index and address is within bounds.
    fn is_valid(&self) -> bool {
        let are_pages_valid = self.base.iter().all(|(&address, page)| {
            address.is_multiple_of(PAGE_SIZE)
                && page.len() == PAGE_LEN
                && self.contains_range(address, PAGE_LEN)
        });
        let are_frames_valid = (0..).zip(&self.frames).all(|(index, frame)| {
            frame.caller <= index && (frame.site as usize) < self.sites.len()
        });
        // Steps that shared their bytes could expand a small file into a huge history.
        let write_lengths = self.steps.iter().map(|step| match step.action {
            Action::Write { len, .. } => usize::from(len),
            _ => 0,
        });
        self.steps.len() <= MAX_STEPS
            && self.data.len() <= MAX_DATA + PAGE_LEN
            && write_lengths.sum::<usize>() <= self.data.len()
            && are_pages_valid
            && are_frames_valid
            && self.steps.iter().all(|step| self.is_valid_step(step))
    }

    fn is_valid_step(&self, step: &Step) -> bool {
        (step.site as usize) < self.sites.len()
            && step.context.caller as usize <= self.frames.len()
            && match step.action {
                Action::Write {
                    kind,
                    address,
                    data_offset,
                    len,
                } => {
                    self.contains_range(address, len.into())
                        && to_range(address % kind.get_max_len() as u64, len).end
                            <= kind.get_max_len()
                        && to_range(data_offset, len).end <= self.data.len()
                }
                Action::Flush { line, .. } => line.is_multiple_of(LINE_SIZE),
                Action::Printed(bytes) => bytes as usize <= self.output.len(),
                Action::Fence | Action::WriteBackAll => true,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::{Frame, StepContext};
    use crate::{CrashPlan, Issuer, StoreHistory};

    fn encode_sample() -> Vec<u8> {
        let mut recording = Recording::new(8192);
        let cpu = Issuer::new(0).at_instruction(0x40).in_thread(3);
        let site = recording.intern_site(0x80);
        recording.frames.push(Frame { site, caller: 0 });
        let cpu = Issuer {
            context: StepContext {
                caller: 1,
                ..cpu.context
            },
            ..cpu
        };
        recording.record_store(cpu, 60, b"across lines").unwrap();
        recording.record_flush(cpu, 60).unwrap();
        recording.record_output(b"done\n").unwrap();
        recording.record_fence(cpu).unwrap();
        recording.to_bytes()
    }

    #[test]
    fn a_recording_round_trips() {
        assert_eq!(
            Recording::from_bytes(&encode_sample()).unwrap().to_bytes(),
            encode_sample()
        );
    }

    #[test]
    fn every_truncation_and_every_changed_byte_is_rejected() {
        let bytes = encode_sample();
        for offset in 0..bytes.len() {
            assert!(Recording::from_bytes(&bytes[..offset]).is_err());
            let mut changed = bytes.clone();
            changed[offset] ^= 4;
            assert!(Recording::from_bytes(&changed).is_err());
        }
    }

    #[test]
    fn corruption_with_a_valid_checksum_is_rejected_or_usable() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut rejected_count = 0;
        for _ in 0..2000 {
            let mut bytes = encode_sample();
            bytes.truncate(bytes.len() - 4);
            let offset = rng.usize(SIGNATURE.len() + VERSION_2.len()..bytes.len());
            bytes[offset] = rng.u8(..);
            bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            let Ok(recording) = Recording::from_bytes(&bytes) else {
                rejected_count += 1;
                continue;
            };
            let history = StoreHistory::new(&recording);
            let plan = CrashPlan::new(&history, 10, 0);
            history.audit();
            for image in (0..plan.len()).map(|index| history.build_image(&plan.get_state(index))) {
                assert!(
                    image
                        .iter_pages()
                        .all(|(address, _)| address < recording.size())
                );
            }
        }
        assert!(rejected_count > 500, "{rejected_count}");
    }
}
