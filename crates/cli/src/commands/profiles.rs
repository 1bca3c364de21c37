//! `pcmdimm profiles`: prints the built-in profiles.

use std::process::ExitCode;

use pcmdimm_device::Profile;

/// The manual's settings page, whose tables have a description of each key.
const SETTINGS_PAGE: &str = include_str!("../../settings.md");

/// List the built-in profiles, or print one as a commented TOML template
#[derive(clap::Args)]
pub(super) struct ProfilesArgs {
    /// The profile to print, with every setting, for --config
    name: Option<String>,

    /// Print only the settings that define the profile, with the source of each value
    #[arg(long, requires = "name")]
    short: bool,
}

pub(super) fn run(args: ProfilesArgs) -> anyhow::Result<ExitCode> {
    match args.name.as_deref().map(Profile::from_name).transpose()? {
        Some(profile) if args.short => outln!("{}", profile.to_toml().trim_end())?,
        Some(profile) => outln!("{}", format_all_settings(profile)?)?,
        None => {
            for profile in Profile::ALL {
                outln!("{:<13} {}", profile.name(), profile.description())?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Formats every setting of `profile` as TOML, with its description as a comment.
fn format_all_settings(profile: Profile) -> anyhow::Result<String> {
    let definition = profile.to_toml();
    let header = definition.lines().take_while(|line| line.starts_with('#'));
    let mut lines: Vec<_> = header.map(str::to_owned).collect();
    lines.push(format!("profile = \"{}\"", profile.name()));

    // TOML requires that top-level keys come first, and that each table's keys are contiguous.
    let entries = profile.to_settings()?.to_entries();
    let mut tables = vec![""];
    for (key, _) in &entries {
        let (table, _) = split_key(key);
        if !tables.contains(&table) {
            tables.push(table);
        }
    }
    for current_table in tables {
        if !current_table.is_empty() {
            lines.push(format!("\n[{current_table}]"));
        }
        for (key, value) in &entries {
            let (table, name) = split_key(key);
            if table == current_table {
                lines.extend(find_description(key).map(|text| format!("# {text}")));
                lines.push(format!("{name} = {}", format_toml_value(value)?));
            }
        }
    }
    Ok(lines.join("\n"))
}

/// Splits a dotted key into its table, which is empty at the top level, and its name.
fn split_key(key: &str) -> (&str, &str) {
    key.rsplit_once('.').unwrap_or(("", key))
}

/// Formats a setting's value as TOML, with large floats in scientific notation.
pub(super) fn format_toml_value(value: &serde_json::Value) -> anyhow::Result<String> {
    Ok(match toml::Value::try_from(value)? {
        toml::Value::Float(number) if number >= 1e6 => format!("{number:e}"),
        other => other.to_string(),
    })
}

/// Returns the description of the setting `key`: the last cell of its row in the manual.
pub(super) fn find_description(key: &str) -> Option<String> {
    let prefix = format!("| `{key}` |");
    let row = SETTINGS_PAGE
        .lines()
        .find(|line| line.starts_with(&prefix))?;
    let last_cell = row.trim_end_matches([' ', '|']).rsplit("| ").next()?;
    Some(last_cell.replace('`', ""))
}
