//! The processor identity and features that a guest sees.

use pcmdimm_cpu::{Config, CpuIdentity};
use pcmdimm_guest::Machine;

/// A Cascade Lake with only the features that TCG emulates; QEMU's own model warns about the
/// others. It also lacks `erms`, with which libraries would use `rep movsb`, which QEMU runs byte
/// by byte.
const CASCADE_LAKE: &str = "max,vendor=GenuineIntel,family=6,model=85,stepping=7,\
    model-id=Xeon-Cascade-Lake,la57=off,sha-ni=off,vaes=off,rdpid=off,cmpccxadd=off,erms=off,\
    fsrm=off,fzrm=off,fsrs=off,fsrc=off,sse4a=off,3dnow=off,3dnowext=off,mmxext=off,svm=off,pks=off";

/// Returns the value of QEMU's `-cpu`, or `None` for `max`.
pub(crate) fn get_qemu_cpu(identity: CpuIdentity) -> Option<&'static str> {
    (identity == CpuIdentity::CascadeLake).then_some(CASCADE_LAKE)
}

/// Whether Linux can recover from a machine check. It cannot on the AMD processor that `max`
/// reports.
pub(crate) fn survives_machine_checks(identity: CpuIdentity) -> bool {
    identity == CpuIdentity::CascadeLake
}

/// Configures eADR and transparent huge pages. DAX mappings use huge pages in either case.
pub(crate) fn configure_cpu_features(machine: Machine, cpu: &Config) -> Machine {
    machine
        .eadr(cpu.eadr)
        .kernel_args((!cpu.transparent_huge_pages).then_some("transparent_hugepage=madvise"))
}
