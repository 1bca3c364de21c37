//! Tests of the page store and the journal, with `MemoryStorage` as the reference.

use std::path::Path;

use fastrand::Rng;
use pcmdimm_media::{MemoryStorage, Space, Storage};
use pcmdimm_units::{PAGE_LEN, PAGE_SIZE, Size};

use super::mapping::HUGE_PAGE_SIZE;
use super::*;

const JOURNAL_SIZE: Size = Size::kib(64);
const SPACES: [Space; 3] = [Space(0), Space(7), Space(255)];
/// The starts of the ranges that the random operations use. The second spans two index leaves.
const BASE_OFFSETS: [u64; 3] = [0, (2 << 20) - 5 * PAGE_SIZE, 1 << 50];
const RANGE_PAGE_COUNT: u64 = 12;

/// Reads all bytes that the random operations can change, and checks `list_pages` against them.
fn read_contents(storage: &mut dyn Storage) -> Vec<u8> {
    let mut contents = Vec::new();
    for space in SPACES {
        let listed_pages = storage.list_pages(space);
        for first_page in BASE_OFFSETS.map(|offset| offset / PAGE_SIZE) {
            for page in first_page..first_page + 2 * RANGE_PAGE_COUNT {
                let mut bytes = [1; PAGE_LEN];
                storage.read(space, page * PAGE_SIZE, &mut bytes);
                assert!(bytes == [0; PAGE_LEN] || listed_pages.contains(&page));
                contents.extend_from_slice(&bytes);
            }
        }
    }
    contents
}

/// Applies the same random write, zeroing, page copy or alias to both `storages`.
fn apply_random_operation(rng: &mut Rng, storages: [&mut dyn Storage; 2]) {
    let space = SPACES[rng.usize(..3)];
    let offset = BASE_OFFSETS[rng.usize(..3)] + rng.u64(..RANGE_PAGE_COUNT * PAGE_SIZE);
    let data = vec![rng.u8(..4); rng.usize(..3 * PAGE_LEN)];
    let choice = rng.u8(..40);
    let [first, second] =
        [(); 2].map(|()| BASE_OFFSETS[rng.usize(..3)] + rng.u64(..RANGE_PAGE_COUNT) * PAGE_SIZE);
    for storage in storages {
        let mut page = [0; PAGE_LEN];
        match choice {
            0 => storage.zero_range(space, offset, u64::MAX),
            1..8 => storage.zero_range(space, offset, data.len() as u64),
            8..20 => {
                storage.read(space, offset - offset % PAGE_SIZE, &mut page);
                storage.write(space, first, &page);
                storage.write(space, second, &page);
            }
            20..28 => {
                if !storage.try_alias_page((space, first), (space, second)) {
                    storage.read(space, first, &mut page);
                    storage.write(space, second, &page);
                }
            }
            _ => storage.write(space, offset, &data),
        }
    }
}

/// Repeatedly changes an image in `directory`, drops it without a checkpoint, and reopens it.
fn check_contents_across_drops(directory: &Path) {
    let path = directory.join("image");
    Image::create(&path, JOURNAL_SIZE)
        .unwrap()
        .commit_checkpoint(b"", PowerState::On);
    let mut rng = Rng::with_seed(1);
    let mut committed = MemoryStorage::new();
    for round in 0..30 {
        let access = match round % 5 {
            4 => FileAccess::ReadOnly,
            _ => FileAccess::ReadWrite,
        };
        let (mut image, _) = Image::open(&path, access).unwrap();
        image.verify_pages().unwrap();
        image.set_cache_size(Size::kib(20));
        let mut expected = committed.clone();
        let is_equal = read_contents(&mut image) == read_contents(&mut expected);
        assert!(is_equal, "start of round {round}");
        for _ in 0..100 {
            apply_random_operation(&mut rng, [&mut image, &mut expected]);
            if rng.u8(..30) == 0 {
                image.commit_checkpoint(b"", PowerState::On);
                image.release_unused_space();
                if access == FileAccess::ReadWrite {
                    committed = expected.clone();
                }
            }
        }
        let is_equal = read_contents(&mut image) == read_contents(&mut expected);
        assert!(is_equal, "end of round {round}");
        assert!(image.error().is_none());
    }
}

#[test]
fn dropped_image_contains_exactly_its_last_checkpoint() {
    check_contents_across_drops(tempfile::tempdir().unwrap().path());
}

#[test]
fn dropped_tmpfs_image_contains_exactly_its_last_checkpoint() {
    check_contents_across_drops(tempfile::tempdir_in("/dev/shm").unwrap().path());
}

#[test]
fn rewriting_the_same_pages_does_not_grow_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    let mut image = Image::create(&path, JOURNAL_SIZE).unwrap();
    for round in 1..20 {
        image.write(Space::CELLS, 0, &[round; 100 * PAGE_LEN]);
        image.commit_checkpoint(b"", PowerState::On);
    }
    // The data, one leaf and one page of the catalog.
    let checkpoint_size = 102 * PAGE_SIZE;
    assert_eq!(image.used_bytes(), checkpoint_size);
    let growth_step = if image.can_alias() { HUGE_PAGE_SIZE } else { 1 };
    let max_len = 2 * PAGE_SIZE + JOURNAL_SIZE.bytes() + 2 * checkpoint_size;
    assert!(path.metadata().unwrap().len() <= max_len.next_multiple_of(growth_step));
}

/// Counts the records in the journal, each of which must equal `expected`.
fn count_records(image: &mut Image, expected: JournalRecord<'_>) -> usize {
    let journal = image.read_journal().unwrap();
    let entries = image.parse_journal(&journal).unwrap();
    for &entry in &entries {
        assert_eq!(image.read_record(entry, &mut Vec::new()).unwrap(), expected);
    }
    entries.len()
}

#[test]
fn checkpoint_invalidates_earlier_journal_records() {
    let directory = tempfile::tempdir().unwrap();
    let mut image = Image::create(&directory.path().join("image"), JOURNAL_SIZE).unwrap();
    let record = JournalRecord {
        operation: JournalOperation::Write,
        address: 64,
        len: 2,
        data: b"ab",
    };
    image.commit_checkpoint(b"", PowerState::On);
    assert!(image.append_record(record));
    assert!(image.append_record(record));
    image.sync_journal();
    assert_eq!(count_records(&mut image, record), 2);
    image.commit_checkpoint(b"", PowerState::On);
    assert!(image.append_record(record));
    image.write_journal();
    assert_eq!(count_records(&mut image, record), 1);
}

#[test]
fn image_exists_only_after_its_first_checkpoint() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    let read_metadata = || Image::open(&path, FileAccess::ReadWrite).map(|(_, metadata)| metadata);
    drop(Image::create(&path, JOURNAL_SIZE).unwrap());
    assert!(matches!(read_metadata(), Err(ImageError::Missing)));
    Image::create(&path, Size::kib(128))
        .unwrap()
        .commit_checkpoint(b"metadata", PowerState::On);
    assert_eq!(read_metadata().unwrap(), b"metadata");
    let result = Image::create(&path, JOURNAL_SIZE);
    assert!(matches!(result, Err(ImageError::Exists)));
}
