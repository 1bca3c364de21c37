//! A load generator for `ci/bench/block.sh`. It sends random 4 KiB requests to a vhost-user-blk
//! socket from a polling libblkio client, and prints the IOPS, and the median and minimum latency
//! in nanoseconds.

use std::mem::MaybeUninit;
use std::time::{Duration, Instant};

use blkio::{Blkio, Blkioq, ReqFlags};
use clap::Parser;

const BLOCK_SIZE: usize = 4096;
const COMPLETION_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Parser)]
struct LoadArgs {
    /// The server's socket
    socket: String,
    /// Write instead of reading
    #[arg(long)]
    write: bool,
    /// The number of requests in flight
    #[arg(long, default_value_t = 1)]
    depth: usize,
    /// The size of the accessed range of the disk, in MiB
    #[arg(long, default_value_t = 256)]
    span: u64,
    /// The duration of the run
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    /// Write each block of the span once, in order, and exit
    #[arg(long)]
    fill: bool,
}

fn main() -> anyhow::Result<()> {
    let args = LoadArgs::parse();
    let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
    blkio.set_str("path", &args.socket)?;
    blkio.connect()?;
    blkio.set_i32("num-queues", 0)?;
    blkio.set_i32("num-poll-queues", 1)?;
    let mut queue = blkio.start()?.poll_queues.remove(0);
    // One buffer for each slot, that is, for each request in flight.
    let region = blkio.alloc_mem_region(args.depth * BLOCK_SIZE)?;
    blkio.map_mem_region(&region)?;
    let mut rng = fastrand::Rng::with_seed(1);
    // SAFETY: the region is a new mapping of this length, and no request refers to it yet.
    rng.fill(unsafe { std::slice::from_raw_parts_mut(region.addr as *mut u8, region.len) });

    let block_count = (args.span << 20) / BLOCK_SIZE as u64;
    let mut submitted_count = 0;
    let mut submit_request = |queue: &mut Blkioq, slot: usize| {
        let block = if args.fill {
            submitted_count % block_count
        } else {
            rng.u64(..block_count)
        };
        submitted_count += 1;
        let offset = block * BLOCK_SIZE as u64;
        let buffer = (region.addr + slot * BLOCK_SIZE) as *mut u8;
        if args.write || args.fill {
            // SAFETY: the slot's buffer is inside the region, aligned, and not in flight.
            let words =
                unsafe { std::slice::from_raw_parts_mut(buffer.cast::<u64>(), BLOCK_SIZE / 8) };
            // Every word changes, because the module skips the words that do not.
            for word in words {
                *word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
            }
            queue.write(offset, buffer, BLOCK_SIZE, slot, ReqFlags::empty());
        } else {
            queue.read(offset, buffer, BLOCK_SIZE, slot, ReqFlags::empty());
        }
    };

    let start = Instant::now();
    let deadline = start + Duration::from_secs_f64(args.seconds);
    let mut submit_times = vec![start; args.depth];
    let mut completions: Vec<_> = (0..args.depth).map(|_| MaybeUninit::uninit()).collect();
    let mut latencies = Vec::new();
    for slot in 0..args.depth {
        submit_request(&mut queue, slot);
    }
    let mut in_flight_count = args.depth;
    while in_flight_count > 0 {
        let mut timeout = COMPLETION_TIMEOUT;
        let completed_count = queue.do_io(&mut completions, 1, Some(&mut timeout), None)?;
        let now = Instant::now();
        for completion in &completions[..completed_count] {
            // SAFETY: `do_io` has initialized the first `completed_count` elements.
            let completion = unsafe { completion.assume_init_ref() };
            anyhow::ensure!(
                completion.ret == 0,
                "a request failed with {}",
                completion.ret
            );
            let slot = completion.user_data;
            latencies.push(now - submit_times[slot]);
            submit_times[slot] = now;
            let is_finished = if args.fill {
                latencies.len() as u64 >= block_count
            } else {
                now >= deadline
            };
            if is_finished {
                in_flight_count -= 1;
            } else {
                submit_request(&mut queue, slot);
            }
        }
    }
    let iops = latencies.len() as f64 / start.elapsed().as_secs_f64();
    latencies.sort_unstable();
    let median_ns = latencies[latencies.len() / 2].as_nanos();
    println!("{iops:.0} {median_ns} {}", latencies[0].as_nanos());
    Ok(())
}
