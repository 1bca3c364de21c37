//! Option groups and value parsers that several subcommands share.

pub(crate) mod control;
pub(crate) mod device;
pub(crate) mod fault_injection;
pub(crate) mod machine;
pub(crate) mod measurement;
pub(crate) mod recording;
pub(crate) mod shard;
pub(crate) mod timing;
pub(crate) mod values;
