//! Formats a virtual machine's configuration as libvirt XML.

use pcmdimm_emulator::instructions::{VmConfig, VmDisk, VmFarMemory};

/// Formats `config` as children of libvirt's `domain` element, with instructions as comments.
pub(super) fn format_domain_fragment(config: &VmConfig) -> String {
    let ram_mib = config.ram_mib;
    let far_memory = config.far_memory.as_ref();
    let topology = far_memory
        .map(|far_memory| format_topology(far_memory, ram_mib))
        .unwrap_or_default();
    let command_line = format_command_line(config);
    let disk = config.disk.as_ref().map(format_disk).unwrap_or_default();
    let nvdimm = far_memory.map(format_nvdimm).unwrap_or_default();
    let mut text = format!(
        "<!-- Merge into the domain's XML. -->
{topology}{command_line}<memory unit='MiB'>{ram_mib}</memory>
<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>
<devices>
{disk}{nvdimm}</devices>"
    );
    if let Some(arguments) = &config.kernel_arguments {
        text += &format!("\n<!-- Add to the guest kernel's command line: {arguments} -->");
    }
    if let Some(command) = config.guest_command {
        // An XML comment cannot contain `--`.
        text += &format!(
            "\n<!-- Run in the guest: {} -->",
            command.replace("--mode=", "-m ")
        );
    }
    text
}

fn format_disk(disk: &VmDisk) -> String {
    let socket = escape_attribute(&disk.socket);
    let reconnect = if disk.reconnect {
        "enabled='yes' timeout='1'"
    } else {
        "enabled='no'"
    };
    format!(
        "  <disk type='vhostuser' device='disk'>
    <driver name='qemu' type='raw'/>
    <source type='unix' path='{socket}'>
      <reconnect {reconnect}/>
    </source>
    <target dev='vdp' bus='virtio'/>
  </disk>
"
    )
}

fn format_nvdimm(VmFarMemory { path, size, .. }: &VmFarMemory) -> String {
    format!(
        "  <memory model='nvdimm' access='shared'>
    <source>
      <path>{path}</path>
      <alignsize unit='MiB'>2</alignsize>
    </source>
    <target>
      <size unit='b'>{size}</size>
      <node>1</node>
    </target>
  </memory>
"
    )
}

/// Formats the vCPUs, the memory slot and the two NUMA nodes that an NVDIMM requires.
fn format_topology(far_memory: &VmFarMemory, ram_mib: u64) -> String {
    let vcpu_count = far_memory.vcpu_count;
    let last_vcpu = vcpu_count - 1;
    let max_memory_mib = ram_mib + (far_memory.size.next_multiple_of(1 << 30) >> 20);
    format!(
        "<!-- The domain must be of type 'qemu', with a q35 machine, in qemu:///session. -->
<maxMemory slots='1' unit='MiB'>{max_memory_mib}</maxMemory>
<vcpu>{vcpu_count}</vcpu>
<cpu mode='maximum'>
  <numa>
    <cell id='0' cpus='0-{last_vcpu}' memory='{ram_mib}' unit='MiB'/>
    <cell id='1' memory='0' unit='MiB'/>
  </numa>
</cpu>
"
    )
}

/// Formats the QEMU arguments for which libvirt has no element. Returns "" if there are none.
fn format_command_line(config: &VmConfig) -> String {
    let mut arguments = Vec::new();
    if let Some(far_memory) = &config.far_memory {
        let persistence = if far_memory.eadr {
            "nvdimm-persistence=cpu"
        } else {
            "nvdimm-persistence=mem-ctrl"
        };
        // QEMU uses the last `-cpu`, so this one overrides libvirt's.
        arguments.extend(["-machine", persistence, "-cpu", far_memory.cpu]);
        if let Some(plugin) = &far_memory.plugin {
            arguments.extend(["-plugin", plugin]);
        }
    }
    arguments.extend(
        config
            .extra_options
            .as_flattened()
            .iter()
            .map(String::as_str),
    );
    if arguments.is_empty() {
        return String::new();
    }
    let elements: String = arguments
        .iter()
        .map(|argument| format!("  <arg value='{argument}'/>\n"))
        .collect();
    format!(
        "<commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>\n{elements}</commandline>\n"
    )
}

/// Escapes markup, and the whitespace that an XML parser would normalize in an attribute value.
fn escape_attribute(text: &str) -> String {
    let escape = |character: char| match character {
        '&' | '<' | '>' | '\'' | '"' | '\t' | '\n' | '\r' => format!("&#{};", u32::from(character)),
        _ => character.to_string(),
    };
    text.chars().map(escape).collect()
}
