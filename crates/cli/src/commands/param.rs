//! `pcmdimm param`: accesses the parameter store of an image.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use pcmdimm_device::ParameterInfo;
use pcmdimm_units::parse::is_same_name;

use super::image::{modify_image, open_read_only};
use crate::args::values::parse_count;

/// Read, write, clear or list the parameters in a module's image
///
/// A parameter has up to 60 bytes. The store spreads its wear and survives power cuts. IDs 0 to 15
/// are reserved for the module's counters, and IDs 16 to 255 are free for your use.
#[derive(clap::Args)]
pub(super) struct ParamArgs {
    #[command(subcommand)]
    action: ParamAction,
}

#[derive(clap::Subcommand)]
enum ParamAction {
    /// Print every parameter that has a value
    List {
        /// The image file
        image: PathBuf,
    },
    /// Print one parameter; exit with status 1 if it has no value
    Read(ReadArgs),
    /// Set a parameter's value
    Write {
        /// The image file
        image: PathBuf,
        /// The parameter's ID, from 16 to 255
        #[arg(value_parser = parse_count::<u8>)]
        id: u8,
        /// Up to 60 bytes of text
        #[arg(allow_negative_numbers = true)]
        value: String,
        /// Parse the value as hexadecimal bytes, such as 00ff
        #[arg(long)]
        hex: bool,
    },
    /// Delete a parameter's value
    Clear {
        /// The image file
        image: PathBuf,
        /// The parameter's ID, from 16 to 255
        #[arg(value_parser = parse_count::<u8>)]
        id: u8,
    },
}

#[derive(clap::Args)]
struct ReadArgs {
    /// The image file
    image: PathBuf,
    /// The parameter's ID, or the name of one of the module's counters
    id: String,
    /// Print the value as hexadecimal bytes
    #[arg(long)]
    hex: bool,
}

pub(super) fn run(args: ParamArgs) -> anyhow::Result<ExitCode> {
    match args.action {
        ParamAction::List { image } => print_all_parameters(&image)?,
        ParamAction::Read(args) => return print_parameter(&args),
        ParamAction::Write {
            image,
            id,
            value,
            hex,
        } => {
            let bytes = if hex {
                decode_hex(&value)?
            } else {
                value.into_bytes()
            };
            modify_image(&image, |device| Ok(device.write_parameter(id, &bytes)?))?;
        }
        ParamAction::Clear { image, id } => {
            modify_image(&image, |device| Ok(device.clear_parameter(id)?))?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print_all_parameters(image: &Path) -> anyhow::Result<()> {
    outln!("{:>3}  {:<16}  value", "id", "name")?;
    for parameter in open_read_only(image)?.list_parameters()? {
        let value = if let Some(count) = decode_counter(&parameter) {
            count.to_string()
        } else if let Some(text) = as_printable_text(&parameter.value) {
            format!("{text:?}")
        } else {
            format!("0x{}", encode_hex(&parameter.value))
        };
        outln!(
            "{:>3}  {:<16}  {value}",
            parameter.id,
            parameter.name.unwrap_or("-")
        )?;
    }
    Ok(())
}

/// Prints the parameter of `image` whose number or name is `id`: as hexadecimal with `hex`, or else
/// as a counter or text. Returns exit status 1 if `id` is valid but has no value.
fn print_parameter(ReadArgs { image, id, hex }: &ReadArgs) -> anyhow::Result<ExitCode> {
    let parameters = open_read_only(image)?.list_parameters()?;
    let numeric_id = parse_count::<u8>(id).ok();
    let parameter = parameters.iter().find(|parameter| {
        Some(parameter.id) == numeric_id
            || parameter.name.is_some_and(|name| is_same_name(name, id))
    });
    let Some(parameter) = parameter else {
        let names: Vec<_> = parameters
            .iter()
            .filter_map(|parameter| parameter.name)
            .collect();
        let numeric_id = numeric_id.with_context(|| {
            format!(
                "unknown parameter {id:?}; use 0 to 255, or one of {}",
                names.join(", ")
            )
        })?;
        errln!("parameter {numeric_id} has no value");
        return Ok(ExitCode::FAILURE);
    };
    if *hex {
        outln!("{}", encode_hex(&parameter.value))?;
    } else if let Some(count) = decode_counter(parameter) {
        outln!("{count}")?;
    } else {
        let text = as_printable_text(&parameter.value)
            .with_context(|| format!("parameter {id} is not plain text; read it with --hex"))?;
        outln!("{text}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns the value of `parameter` if it is one of the module's counters, which alone have names.
fn decode_counter(parameter: &ParameterInfo) -> Option<u64> {
    parameter.name?;
    Some(u64::from_le_bytes(
        parameter.value.as_slice().try_into().ok()?,
    ))
}

/// Returns `bytes` if they are UTF-8 without control characters that could affect a terminal.
fn as_printable_text(bytes: &[u8]) -> Option<&str> {
    let is_printable =
        |character: char| !character.is_control() || matches!(character, '\n' | '\t');
    str::from_utf8(bytes)
        .ok()
        .filter(|text| text.chars().all(is_printable))
}

fn encode_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Decodes pairs of hexadecimal digits. Ignores case, whitespace and a `0x` prefix.
fn decode_hex(text: &str) -> anyhow::Result<Vec<u8>> {
    let digits = text
        .trim()
        .to_ascii_lowercase()
        .trim_start_matches("0x")
        .chars()
        .filter(|character| !character.is_whitespace())
        .map(|digit| digit.to_digit(16))
        .collect::<Option<Vec<u32>>>()
        .filter(|digits| digits.len().is_multiple_of(2))
        .with_context(|| {
            format!("{text:?} is not hexadecimal; expected two digits for each byte, such as 00ff")
        })?;
    let (pairs, _) = digits.as_chunks();
    Ok(pairs
        .iter()
        .map(|[high, low]| (high * 16 + low) as u8)
        .collect())
}
