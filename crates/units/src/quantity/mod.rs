//! One type for each physical quantity.

mod bits;
mod energy;
mod rate;
mod size;
mod text;
mod time;

pub use energy::Energy;
pub use rate::Rate;
pub use size::Size;
pub use text::UnitError;
pub use time::Time;
