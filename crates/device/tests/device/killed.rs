//! SIGKILL at any moment acts as a power cut with a full capacitor.
//!
//! The process that is killed is this test binary, which runs [`CHILD_TEST_NAME`] with
//! [`CHILD_VARIABLE`] set.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use pcmdimm_device::{Device, DeviceOptions, Kind, OpenMode, Request, Status};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

use crate::{
    SMALL_REGION_SIZE as REGION_SIZE, TempImage, execute_request, make_small, open_device,
    read_bytes, set_all, write_bytes,
};

const CHILD_TEST_NAME: &str = "killed::two_hundred_kills_lose_no_acknowledged_write";
/// Holds the child's first operation number, its module's index and its image's path.
const CHILD_VARIABLE: &str = "PCMDIMM_TEST_CHILD";
/// Overrides the total number of kills of the disk modules, which is 100.
const KILL_COUNT_VARIABLE: &str = "PCMDIMM_TEST_KILLS";

/// The settings of each module that is tested.
const MODULES: [&str; 8] = [
    "wear.leveling=hot-cold wear.swap_after=4",
    "wear.leveling=start-gap wear.gap_interval=1 backup.energy=0J",
    "wear.leveling=hot-cold wear.swap_after=4 near.write_buffer_size=4KiB channels=2",
    "wear.leveling=start-gap wear.gap_interval=1 backup.volatile_media=true",
    "near.size=128KiB",
    "near.size=128KiB wear.swap_after=4 image.journal_size=1MiB",
    "near.size=128KiB wear.leveling=start-gap near.mode=read-cache-write-through",
    "near.size=0 wear.swap_after=4",
];
/// The modules from this index on get whole blocks, as a disk does, and have their image on a tmpfs.
const FIRST_DISK_INDEX: usize = 4;

fn build_options(module_index: usize, path: &Path) -> DeviceOptions {
    let options = make_small(DeviceOptions::new().image(path))
        .set("image.cache_size=256KiB")
        .set("image.sync_on_flush=false");
    set_all(options, MODULES[module_index])
}

/// A write or a discard, which both processes derive from its number.
struct Operation {
    kind: Kind,
    address: u64,
    /// The bytes at `address` afterwards.
    data: Vec<u8>,
}

impl Operation {
    fn new(module_index: usize, number: u64) -> Self {
        let mut rng = Rng::with_seed(number);
        if module_index >= FIRST_DISK_INDEX {
            return Self::generate_for_disk(rng);
        }
        let len = rng.usize(1..3000);
        let span = if rng.bool() { 16 << 10 } else { REGION_SIZE };
        let address = rng.u64(..2) * REGION_SIZE + rng.u64(..span - len as u64);
        let kind = match rng.u8(..10) {
            0 => Kind::Discard,
            1..5 => Kind::Write,
            _ => Kind::PersistentWrite,
        };
        let value = if kind == Kind::Discard {
            0
        } else {
            rng.u8(1..)
        };
        let data = vec![value; len];
        Self {
            kind,
            address,
            data,
        }
    }

    fn generate_for_disk(mut rng: Rng) -> Self {
        let page_count = if rng.bool() { 1 } else { rng.u64(1..4) };
        let mut data = vec![0; page_count as usize * PAGE_LEN];
        let mut address =
            REGION_SIZE + rng.u64(..=REGION_SIZE / PAGE_SIZE - page_count) * PAGE_SIZE;
        let choice = rng.u8(..20);
        let kind = if choice == 0 {
            Kind::Discard
        } else {
            Kind::Write
        };
        if choice > 1 {
            rng.fill(&mut data);
        }
        if choice == 2 {
            // Partial pages use only a few sets of near memory, so that the others hold whole pages.
            address = address - address % (8 * PAGE_SIZE) + 512;
            data.truncate(512);
        }
        Self {
            kind,
            address,
            data,
        }
    }

    fn apply_to(&self, memory: &mut [u8]) {
        memory[self.address as usize..][..self.data.len()].copy_from_slice(&self.data);
    }
}

/// Runs the child process, which prints the number of each operation once that is durable.
fn run_until_killed(arguments: &str) {
    let mut arguments = arguments.splitn(3, ' ');
    let first_number: u64 = arguments.next().unwrap().parse().unwrap();
    let module_index = arguments.next().unwrap().parse().unwrap();
    let path = Path::new(arguments.next().unwrap());
    let mut device = open_device(&build_options(module_index, path));
    for number in first_number.. {
        let Operation {
            kind,
            address,
            data,
        } = Operation::new(module_index, number);
        let requests = match kind {
            Kind::Discard => vec![Request::discard(address, data.len() as u64)],
            Kind::Write if module_index >= FIRST_DISK_INDEX => {
                let other_address = REGION_SIZE + number * 7 * PAGE_SIZE % REGION_SIZE;
                vec![
                    Request::read(other_address, PAGE_SIZE),
                    Request::write(address, &data),
                ]
            }
            Kind::Write => vec![Request::write(address, &data), Request::flush()],
            _ => vec![Request::persistent_write(address, &data)],
        };
        for request in requests {
            assert_eq!(execute_request(&mut device, request).status, Status::Ok);
        }
        // One write call, so that a kill cannot split the line.
        let line = format!("{number}\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
}

/// Starts a child, and kills it at a random moment. Returns how many operations it acknowledged.
fn spawn_and_kill(rng: &mut Rng, first_number: u64, module_index: usize, path: &Path) -> u64 {
    let arguments = format!("{first_number} {module_index} {}", path.display());
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([CHILD_TEST_NAME, "--exact", "--nocapture"])
        .env(CHILD_VARIABLE, arguments)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let stderr = BufReader::new(child.stderr.take().unwrap());
    let mut lines = stderr.lines().map(Result::unwrap);
    // A kill before any acknowledgement hits the image's creation, or the recovery from the last kill.
    let min_count = if rng.u8(..4) == 0 {
        0
    } else {
        rng.usize(1..60)
    };
    let mut acknowledged: Vec<_> = lines.by_ref().take(min_count).collect();
    let max_delay_us = if min_count == 0 { 20_000 } else { 2000 };
    std::thread::sleep(Duration::from_micros(rng.u64(..max_delay_us)));
    child.kill().unwrap();
    child.wait().unwrap();
    acknowledged.extend(lines);
    let has_only_numbers = acknowledged.iter().all(|line| line.parse::<u64>().is_ok());
    assert!(has_only_numbers, "{acknowledged:#?}");
    acknowledged.len() as u64
}

/// Kills `kill_count` children in turn, and checks the module's data after each. Returns the
/// recovered device, and the number of the next operation.
fn check_repeated_kills(
    module_index: usize,
    image: &TempImage,
    kill_count: usize,
) -> (Device, u64) {
    let options = build_options(module_index, &image.path);
    let mut rng = Rng::with_seed(5 + module_index as u64);
    let mut next_number = 0;
    let mut expected = vec![0; 2 * REGION_SIZE as usize];
    for round in 0..kill_count {
        for _ in 0..spawn_and_kill(&mut rng, next_number, module_index, &image.path) {
            Operation::new(module_index, next_number).apply_to(&mut expected);
            next_number += 1;
        }
        // Opening it read-only leaves the recovery to the next child.
        let open_mode = match next_number {
            0 => OpenMode::OpenOrCreate,
            _ => OpenMode::ReadOnly,
        };
        let mut device = open_device(&options.clone().open_mode(open_mode));
        let actual = [0, REGION_SIZE]
            .map(|start| read_bytes(&mut device, start, REGION_SIZE))
            .concat();
        if actual != expected {
            // The unacknowledged operation may have taken effect, partly if it was not yet flushed.
            let mut with_next = expected.clone();
            Operation::new(module_index, next_number).apply_to(&mut with_next);
            let is_valid =
                |offset: usize| [expected[offset], with_next[offset]].contains(&actual[offset]);
            assert!(
                (0..actual.len()).all(is_valid),
                "module {module_index}, round {round}"
            );
        }
    }
    let device = open_device(&options);
    assert!(device.health().unsafe_shutdowns as usize >= kill_count / 3);
    (device, next_number)
}

#[test]
fn two_hundred_kills_lose_no_acknowledged_write() {
    if let Ok(arguments) = std::env::var(CHILD_VARIABLE) {
        return run_until_killed(&arguments);
    }
    for module_index in 0..FIRST_DISK_INDEX {
        let image = TempImage::new();
        let (mut device, next_number) = check_repeated_kills(module_index, &image, 50);
        // The workload must be one that makes the module level wear and evict blocks.
        for number in next_number..next_number + 200 {
            let operation = Operation::new(module_index, number);
            write_bytes(&mut device, operation.address, &operation.data);
        }
        let statistics = device.statistics();
        assert!(statistics.model().wear.moves > 0);
        assert!(statistics.model().near.write_backs > 0);
    }
}

#[test]
fn kills_lose_no_acknowledged_block_on_a_tmpfs() {
    let total_count: usize =
        std::env::var(KILL_COUNT_VARIABLE).map_or(100, |text| text.parse().unwrap());
    let kill_count = total_count.div_ceil(MODULES.len() - FIRST_DISK_INDEX);
    for module_index in FIRST_DISK_INDEX..MODULES.len() {
        check_repeated_kills(module_index, &TempImage::on_tmpfs(), kill_count);
    }
}
