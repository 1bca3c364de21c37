//! The fuzzing harness: serves a queue whose guest memory holds arbitrary bytes.

use pcmdimm_device::{Kind, Request, SubmitError};
use vm_memory::{Bytes, GuestAddress};

use crate::virtio::{ChunkTag, DiskConfig, GuestRam, RequestQueue, RingLayout, SplitRing};

const QUEUE_SIZE: u16 = 8;
/// The used ring has a separate, distant region, so that few random descriptors overwrite it.
const LAYOUT: RingLayout = RingLayout {
    size: QUEUE_SIZE,
    descriptor_table: 0x20,
    available_ring: 0x4,
    used_ring: USED_RING_ADDRESS,
};
const USED_RING_ADDRESS: u64 = 0x5a5a_a5a5_0000;
const RAM_SIZE: usize = 0x2000;
const DISK_REGION: std::ops::Range<u64> = 1 << 30..(1 << 30) + (6 << 20);

/// Serves a queue with `bytes` at the start of guest RAM, the available ring at 4, and the
/// descriptor table at 0x20. The bits of the first byte select features and device behaviour.
///
/// Panics if a request exceeds the disk, or a chain is taken and never returned.
pub fn serve_queue(bytes: &[u8]) {
    let option_bits = bytes.first().copied().unwrap_or(0);
    let [
        event_idx,
        writeback,
        has_one_credit,
        completes_in_order,
        fails,
        reads_ones,
    ] = std::array::from_fn(|bit| option_bits >> bit & 1 == 1);
    // Two adjacent regions, so that buffers can straddle a boundary.
    let regions = [
        (0, RAM_SIZE / 2),
        (RAM_SIZE as u64 / 2, RAM_SIZE / 2),
        (USED_RING_ADDRESS, 0x1000),
    ];
    let memory = GuestRam::from_ranges(&regions.map(|(start, len)| (GuestAddress(start), len)));
    let memory = memory.expect("three small mappings");
    memory
        .write_slice(&bytes[..bytes.len().min(RAM_SIZE)], GuestAddress(0))
        .expect("inside RAM");
    let mut ring = SplitRing::start(0, memory, LAYOUT, event_idx, None).expect("a valid layout");
    ring.is_enabled = true;
    let mut queue = RequestQueue::new(ring);
    let mut disk = DiskConfig::new(DISK_REGION);
    disk.writeback = writeback;

    let mut in_flight: Vec<(ChunkTag, usize)> = Vec::new();
    let credit_count = if has_one_credit { 1 } else { 16 };
    // A read can overwrite the available ring and so add requests forever. Disabling the ring ends
    // that.
    for round in 0.. {
        queue.ring.is_enabled = round < 64;
        let has_progressed = queue.poll(disk, |request, _| {
            if in_flight.len() == credit_count {
                return Err(SubmitError::Busy);
            }
            in_flight.push((request.tag().into(), check_request(&request)));
            Ok(())
        });
        if !in_flight.is_empty() {
            let (tag, len) = in_flight.remove(if completes_in_order {
                0
            } else {
                in_flight.len() - 1
            });
            queue.complete_chunk(tag, (!fails).then_some(&vec![reads_ones.into(); len]));
        } else if !has_progressed {
            break;
        }
    }
    assert!(queue.is_drained() && queue.enable_kicks());
}

/// Asserts that `request` is valid for the disk, and returns the number of bytes that it reads.
fn check_request(request: &Request<'_>) -> usize {
    let start = request.address();
    let len = request.size();
    assert!(len > 0 && DISK_REGION.start <= start && start + len <= DISK_REGION.end);
    assert!(len <= Request::MAX_LEN || matches!(request.kind(), Kind::Flush | Kind::Discard));
    if request.kind() == Kind::Read {
        len as usize
    } else {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small field values produce nearly valid rings much more often than random bytes do.
    #[test]
    fn random_chains_are_returned_and_stay_within_the_disk() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..3000 {
            let mut ram = vec![random.u8(..), 0, 0, 0, 0, 0, random.u8(..10), 0];
            ram.extend((0..12).flat_map(|_| random.u16(..=QUEUE_SIZE).to_le_bytes()));
            for index in 0..40_u16 {
                let address =
                    [0x20, 0x120, 0x400, 0x410, 0xf00, 0x1f00, u64::MAX - 7][random.usize(..7)];
                let len = [0, 1, 16, 16, 32, 48, 512, 513, u32::MAX][random.usize(..9)];
                let next = if random.bool() {
                    (index + 1) % QUEUE_SIZE
                } else {
                    random.u16(..=QUEUE_SIZE)
                };
                ram.extend(address.to_le_bytes().into_iter().chain(len.to_le_bytes()));
                ram.extend(
                    random
                        .u16(..5)
                        .to_le_bytes()
                        .into_iter()
                        .chain(next.to_le_bytes()),
                );
            }
            ram.resize(0x400, 0);
            ram.extend([0_u64, 1, 4, 8, 11, 13][random.usize(..6)].to_le_bytes());
            ram.extend((0..3).flat_map(|_| random.u64(..13_000).to_le_bytes()));
            serve_queue(&ram);
        }
    }
}
