//! Tests of the controller through its public API, in virtual time.

mod aging;
mod large_flushes;
mod laws;
mod near_memory;
mod patrol_cost;
mod power_cuts;
mod protocol;
mod random_settings;
mod random_traffic;
mod scheduling;
mod stored_garbage;
mod stored_records;
mod support;
mod timing_checker;
