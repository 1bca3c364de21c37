//! Content hashes of files, for the keys of cached runs.

use std::fs::File;
use std::hash::Hasher;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use twox_hash::XxHash64;

pub(super) fn hash_file(path: impl AsRef<Path>) -> io::Result<u64> {
    let mut reader = BufReader::with_capacity(1 << 20, File::open(path)?);
    let mut hasher = XxHash64::default();
    while let chunk @ [_, ..] = reader.fill_buf()? {
        hasher.write(chunk);
        let chunk_len = chunk.len();
        reader.consume(chunk_len);
    }
    Ok(hasher.finish())
}
