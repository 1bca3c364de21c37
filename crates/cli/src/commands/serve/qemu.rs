//! Formats a virtual machine's configuration as QEMU arguments.

use pcmdimm_emulator::instructions::VmConfig;

/// Formats `config` for a POSIX shell, with one option per line and instructions as comments.
pub(super) fn format_arguments(config: &VmConfig) -> String {
    let arguments = config.to_qemu_arguments();
    let (options, _) = arguments.as_chunks();
    let lines: Vec<_> = options
        .iter()
        .map(|[name, value]| format!("  {name} {}", quote_value(value)))
        .collect();
    let mut text = format!("# Add to QEMU's command line:\n{}", lines.join(" \\\n"));
    if let Some(arguments) = &config.kernel_arguments {
        text += &format!("\n# Add to the guest kernel's command line:\n#   {arguments}");
    }
    if let Some(command) = config.guest_command {
        text += &format!("\n# Run in the guest:\n#   {command}");
    }
    text
}

/// Quotes an option's `value` for a POSIX shell, unless it has only safe characters.
fn quote_value(value: &str) -> String {
    let is_safe =
        |character: char| character.is_ascii_alphanumeric() || "-_.,=/:+".contains(character);
    if value.chars().all(is_safe) {
        value.to_owned()
    } else {
        format!("'{}'", value.replace('\'', r"'\''"))
    }
}
