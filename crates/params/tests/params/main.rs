//! The parameter store on the simulated serial PCM chip.

mod operations;
mod power_cuts;
mod technical_note;
