//! Profiles, configuration files and assignments.

mod effects;
mod parsing;
mod ranges;
mod stored;
