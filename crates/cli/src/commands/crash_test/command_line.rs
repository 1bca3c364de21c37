//! Reconstructs the `crash-test` command line, to identify a campaign and to reproduce a failure.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::Context;
use clap::parser::ValueSource;

/// The options that may differ between the shards of one campaign.
const PER_SHARD_OPTIONS: [&str; 9] = [
    "jobs",
    "check-on",
    "shard",
    "merge",
    "out",
    "json",
    "timeout",
    "boot-timeout",
    "recording",
];
/// The options that select what to record and check. A reproduction command omits them.
const SELECTION_OPTIONS: [&str; 15] = [
    "recover",
    "recoveries",
    "setup",
    "run",
    "recording",
    "max-images",
    "fail-fast",
    "torn-blocks",
    "json",
    "out",
    "shard",
    "merge",
    "image",
    "pmem",
    "seed",
];

/// One occurrence of `--name [value]`.
pub(super) struct LongOption {
    name: String,
    value: Option<OsString>,
}

impl LongOption {
    pub(super) fn new(name: &str, value: impl Into<OsString>) -> Self {
        Self {
            name: name.into(),
            value: Some(value.into()),
        }
    }
}

pub(super) struct CommandLine {
    program: OsString,
    /// In the order of their definitions, so that the user's order makes no difference.
    options: Vec<LongOption>,
}

impl CommandLine {
    /// Parses this process's arguments with `cli`, and retains the options that were given
    /// explicitly.
    pub(super) fn from_process_args(cli: clap::Command) -> anyhow::Result<Self> {
        let matches = cli.clone().try_get_matches()?;
        let (name, matches) = matches.subcommand().context("no subcommand")?;
        let subcommand = cli.find_subcommand(name).context("unknown subcommand")?;
        let mut options = Vec::new();
        for arg in subcommand.get_arguments() {
            let id = arg.get_id().as_str();
            if matches.value_source(id) != Some(ValueSource::CommandLine) {
                continue;
            }
            options.extend(
                matches
                    .get_raw(id)
                    .into_iter()
                    .flatten()
                    .map(|value| LongOption {
                        name: arg.get_long().unwrap_or_default().into(),
                        value: arg.get_action().takes_values().then(|| value.into()),
                    }),
            );
        }
        let program = std::env::args_os().next().unwrap_or("pcmdimm".into());
        Ok(Self { program, options })
    }

    /// Returns the value of the option `--name`, if it was given.
    pub(super) fn get_value(&self, name: &str) -> Option<&OsStr> {
        self.options
            .iter()
            .find(|option| option.name == name)?
            .value
            .as_deref()
    }

    /// Returns bytes that are identical for all shards of a campaign and for their merge.
    pub(super) fn to_campaign_id(&self) -> Vec<u8> {
        format_options(
            self.options
                .iter()
                .filter(|option| !PER_SHARD_OPTIONS.contains(&option.name.as_str())),
        )
    }

    /// Formats this command for a shell, with `overrides` instead of the [`SELECTION_OPTIONS`] and
    /// of any options with the same names.
    pub(super) fn format_with_overrides(&self, overrides: &[LongOption]) -> Vec<u8> {
        let retained = self.options.iter().filter(|option| {
            !SELECTION_OPTIONS.contains(&option.name.as_str())
                && overrides.iter().all(|other| other.name != option.name)
        });
        let options = format_options(overrides.iter().chain(retained));
        [
            quote_for_shell(&self.program),
            b" crash-test".into(),
            options,
        ]
        .concat()
    }
}

/// Formats `options` for a shell, with a space before each.
fn format_options<'a>(options: impl Iterator<Item = &'a LongOption>) -> Vec<u8> {
    let mut text = Vec::new();
    for LongOption { name, value } in options {
        text.extend(format!(" --{name}").bytes());
        if let Some(value) = value {
            // As a separate argument, a value with a leading hyphen would be parsed as an option.
            let separator = if value.as_bytes().starts_with(b"-") {
                b'='
            } else {
                b' '
            };
            text.push(separator);
            text.extend(quote_for_shell(value));
        }
    }
    text
}

/// Quotes `argument` for a POSIX shell, unless it has only safe characters.
fn quote_for_shell(argument: &OsStr) -> Vec<u8> {
    let bytes = argument.as_bytes();
    let is_safe = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./:,+".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(is_safe) {
        return bytes.into();
    }
    let parts: Vec<_> = bytes.split(|&byte| byte == b'\'').collect();
    [b"'", &parts.join(&br"'\''"[..])[..], b"'"].concat()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn quoted_argument_round_trips_through_a_shell() {
        let all_bytes: Vec<u8> = (1..=255).collect();
        for argument in [
            &b""[..],
            b"plain",
            b"it's $(x) `y` \\ \"z\"\n!",
            b"''",
            b"~",
            b"a=b",
            &all_bytes,
        ] {
            let script = [
                b"printf %s. ",
                &quote_for_shell(OsStr::from_bytes(argument))[..],
            ]
            .concat();
            let output = Command::new("sh")
                .arg("-c")
                .arg(OsStr::from_bytes(&script))
                .output();
            assert_eq!(output.unwrap().stdout, [argument, b"."].concat());
        }
    }
}
