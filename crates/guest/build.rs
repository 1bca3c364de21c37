//! Builds the agent and the relay, which run in the guest and which the library embeds.

fn main() {
    pcmdimm_embed::build_guest_program("agent");
    pcmdimm_embed::build_guest_program("relay");
}
