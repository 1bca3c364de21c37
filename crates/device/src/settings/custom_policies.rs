//! The `own.*` settings.

use serde::{Deserialize, Serialize};

/// The names of policies that the program has registered with [`add_scheduler`](crate::add_scheduler)
/// or [`add_leveller`](crate::add_leveller). An empty name, or `none`, selects the built-in policy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CustomPolicySettings {
    /// The scheduler that replaces `scheduler.policy`.
    pub scheduler: String,
    /// The wear leveller that replaces hot/cold swapping.
    pub leveller: String,
}
