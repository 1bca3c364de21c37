//! Regenerates the tables of `docs/validation.md`, and the statistics snapshot of each profile.

use std::fs;
use std::path::Path;

use anyhow::Result;
use pcmdimm_device::Profile;
use pcmdimm_validation::{page, snapshot};

fn main() -> Result<()> {
    let crate_directory = Path::new(env!("CARGO_MANIFEST_DIR"));
    let snapshot_directory = crate_directory.join("statistics");
    fs::create_dir_all(&snapshot_directory)?;
    for name in Profile::ALL.iter().map(Profile::name) {
        let path = snapshot_directory.join(format!("{name}.txt"));
        fs::write(path, snapshot::generate_snapshot(name)?)?;
    }
    let page_path = crate_directory.join("../../docs/validation.md");
    let new_page = page::regenerate_tables(&fs::read_to_string(&page_path)?)?;
    Ok(fs::write(page_path, new_page)?)
}
