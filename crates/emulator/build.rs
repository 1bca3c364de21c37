//! Builds the QEMU plugin, which this crate embeds so that it works wherever it is installed.

fn main() {
    pcmdimm_embed::build_qemu_plugin();
}
