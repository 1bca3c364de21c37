//! The settings that the engine publishes before QEMU starts.

use crate::Parameters;
use crate::core_model::CoreKind;

/// The rate of the guest's TSC when its clock is the model's.
pub const TSC_KHZ: u32 = 2_500_000;

/// How the guest uses far memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FarMemoryRole {
    /// Persistent memory: an NVDIMM.
    #[default]
    Storage,
    /// System memory, beside RAM.
    Node {
        /// The NVDIMM has this many bytes before far memory, which the module does not model.
        prefix_size: u64,
    },
    /// All of the guest's memory.
    Main,
}

impl FarMemoryRole {
    /// The number of bytes before far memory, in the file that QEMU maps.
    pub fn prefix_size(self) -> u64 {
        if let Self::Node { prefix_size } = self {
            prefix_size
        } else {
            0
        }
    }
}

/// The plugin's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PluginSetup {
    /// The maximum number of vCPUs.
    pub vcpu_count: u32,
    /// The kind of core that times the guest. Without one, only far memory's events are logged.
    pub core_kind: Option<CoreKind>,
    /// How the guest uses far memory.
    pub role: FarMemoryRole,
    /// Whether a crash test records the guest.
    pub is_recording: bool,
    /// Whether costs are attributed to instructions.
    pub has_hotspots: bool,
    /// Whether logging starts at the guest's first instruction, with no marker.
    pub starts_at_boot: bool,
    /// Whether the guest recovers from a machine check, so that a poisoned line need not stop it.
    pub has_machine_checks: bool,
    /// The `cpu.*` settings.
    pub cpu: Parameters,
}

impl PluginSetup {
    pub(super) const WORD_COUNT: usize = 8 + Parameters::WORD_COUNT;

    /// Whether the guest's clock is the model's.
    #[inline]
    pub fn is_timed(&self) -> bool {
        self.core_kind.is_some()
    }

    /// Whether the stream has call stacks and instruction locations.
    #[inline]
    pub fn has_call_stacks(&self) -> bool {
        self.is_recording || self.has_hotspots
    }

    /// Serializes the settings as `WORD_COUNT` words, for the control block.
    pub(super) fn to_words(self) -> impl Iterator<Item = u64> {
        let role = match self.role {
            FarMemoryRole::Storage => 0,
            FarMemoryRole::Node { .. } => 1,
            FarMemoryRole::Main => 2,
        };
        let core_kind = self.core_kind.map_or(0, |kind| kind as u64 + 1);
        let flags = [
            self.is_recording,
            self.has_hotspots,
            self.starts_at_boot,
            self.has_machine_checks,
        ];
        let numbers = [
            self.vcpu_count.into(),
            core_kind,
            role,
            self.role.prefix_size(),
        ];
        numbers
            .into_iter()
            .chain(flags.map(u64::from))
            .chain(self.cpu.to_words())
    }

    /// The inverse of `to_words`: calls `next_word` for each word, in order.
    pub(super) fn from_words(mut next_word: impl FnMut() -> u64) -> Self {
        Self {
            vcpu_count: next_word() as u32,
            core_kind: match next_word() {
                0 => None,
                1 => Some(CoreKind::OutOfOrder),
                _ => Some(CoreKind::Flat),
            },
            role: match [next_word(), next_word()] {
                [0, _] => FarMemoryRole::Storage,
                [1, lead] => FarMemoryRole::Node { prefix_size: lead },
                _ => FarMemoryRole::Main,
            },
            is_recording: next_word() != 0,
            has_hotspots: next_word() != 0,
            starts_at_boot: next_word() != 0,
            has_machine_checks: next_word() != 0,
            cpu: Parameters::from_words(next_word),
        }
    }
}
