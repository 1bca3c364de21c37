//! The `pcmdimm` command.

#[global_allocator]
static ALLOCATOR: pcmdimm::Allocator = pcmdimm::Allocator;

fn main() -> std::process::ExitCode {
    pcmdimm::main()
}
