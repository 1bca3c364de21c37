//! The unit test that docs/extending.md shows.

use pcmdimm_controller::{Config, Controller, MemoryStorage, Request, Size};

#[test]
fn only_a_flushed_write_survives_a_power_cut() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = Config::default();
    config.near.size = Size::mib(1).into();
    let mut module = Controller::new(config, MemoryStorage::new())?;

    module.execute(Request::write(0, b"flushed"))?;
    module.execute(Request::flush_range(0, 7))?;
    module.execute(Request::write(4096, b"cached"))?;
    module.power_cut();

    assert_eq!(module.execute(Request::read(0, 7))?.data, b"flushed");
    assert_eq!(module.execute(Request::read(4096, 6))?.data, [0; 6]);
    Ok(())
}
