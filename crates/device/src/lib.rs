//! A complete pcmdimm memory module: the controller model, plus its settings and profiles, its
//! image file, its power life cycle and its statistics.
//!
//! Start from [`DeviceOptions`] and [`Device`]:
//!
//! ```
//! use pcmdimm_device::{Device, DeviceOptions, Request};
//!
//! let directory = tempfile::tempdir()?;
//! let options = DeviceOptions::new()
//!     .profile("bibim")
//!     .image(directory.path().join("module.img"));
//!
//! let mut device = Device::open(&options)?;
//! device.execute(Request::persistent_write(0, b"kept"))?;
//! device.execute(Request::write(64, b"lost"))?;
//! println!("{}", device.power_cut()?.summary());
//!
//! let mut device = Device::open(&options)?;
//! assert_eq!(device.execute(Request::read(0, 4))?.data, b"kept");
//! assert_eq!(device.execute(Request::read(64, 4))?.data, [0; 4]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod atomic_file;
mod backing;
mod device;
mod error;
mod image;
mod options;
mod persist;
mod policies;
mod repair;
pub mod settings;
pub mod statistics;

pub use device::{
    CopyError, Device, ParameterInfo, Recorder, StatusReport, for_each_allocated_page,
};
pub use error::{Error, UnreadableRecord, ViewFileError};
pub use image::{FORMAT_VERSION, ImageDamage, ImageError, RepairReport, UnsupportedFeature};
pub use options::{DeviceOptions, OpenMode};
pub use pcmdimm_controller::{
    CacheMode, Completion, Kind, Region, Request, RequestId, Status, StickyRegister, SubmitError,
};
pub use pcmdimm_units::{Size, Time};
pub use policies::{add_leveller, add_scheduler};
pub use repair::{repair_image, verify_image};
pub use settings::{Profile, Settings, SettingsError};
pub use statistics::document::DiskErrors;
pub use statistics::{Health, Statistics};
