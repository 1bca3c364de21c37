//! Tests that run the `pcmdimm` executable without booting a guest.

#[path = "../common/mod.rs"]
mod common;

mod advice;
mod assumed;
mod block_traces;
mod calibrate;
mod crash_test;
mod ctl;
mod file_safety;
mod full_disk;
mod image;
mod installation;
mod manual;
mod out_of_memory;
mod param;
mod replay;
mod report;
mod report_in_browser;
mod serve;
mod sweep;
mod termination;
mod timing_off;
mod top;
mod trace_settings;
mod usage;
mod values;
mod view_file;
