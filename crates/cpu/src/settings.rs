//! The table of `cpu.*` settings. It generates [`Config`](crate::Config) for users, and
//! [`Parameters`] for the models.

#[cfg(feature = "config")]
use {
    crate::config::{ConfigError, CpuIdentity, CpuModel, Decimal, SettingValue},
    pcmdimm_units::{Rate, Size, Time},
};

/// The `_cycles` fields of [`Parameters`] are in hundredths of a cycle.
pub(crate) const CENTICYCLES_PER_CYCLE: u64 = 100;
/// The limit on a core's outstanding reads, and on its writes. Together they fit in 256 transaction
/// IDs.
#[cfg(feature = "config")]
const MAX_OUTSTANDING: u32 = 120;

#[cfg(feature = "config")]
fn decimal(value: f64) -> Decimal {
    Decimal::from_f64(value)
}

/// Each row is `key: Type = default, valid range;`.
macro_rules! define_settings {
    ($($(#[$doc:meta])* $key:ident: $type:ty = $default:expr, $range:expr;)*) => {
        /// The modelled CPU. The defaults describe a Cascade Lake server core, as Optane had.
        #[cfg(feature = "config")]
        #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct Config {
            /// How a guest's instructions are timed.
            pub model: CpuModel,
            /// The processor that the guest's `cpuid` reports.
            pub identity: CpuIdentity,
            $($(#[$doc])* pub $key: $type,)*
        }

        #[cfg(feature = "config")]
        impl Default for Config {
            fn default() -> Self {
                Self { model: CpuModel::default(), identity: CpuIdentity::default(), $($key: $default,)* }
            }
        }

        #[cfg(feature = "config")]
        impl Config {
            pub(crate) fn check_ranges(&self) -> Result<(), ConfigError> {
                $(self.$key.check_range(stringify!($key), $range)?;)*
                Ok(())
            }
        }

        /// The settings as plain numbers: bytes, bytes a second, ticks, counts, and hundredths
        /// where users may give a fraction.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Parameters {
            $($(#[$doc])* pub $key: u64,)*
        }

        #[cfg(feature = "config")]
        impl From<&Config> for Parameters {
            fn from(config: &Config) -> Self {
                Self { $($key: config.$key.to_parameter(),)* }
            }
        }

        impl Parameters {
            pub(crate) const WORD_COUNT: usize = [$(stringify!($key)),*].len();

            pub(crate) fn to_words(self) -> [u64; Self::WORD_COUNT] {
                [$(self.$key),*]
            }

            /// The inverse of `to_words`: calls `next_word` once for each setting, in order.
            pub(crate) fn from_words(mut next_word: impl FnMut() -> u64) -> Self {
                Self { $($key: next_word(),)* }
            }
        }
    };
}

define_settings! {
    /// The core's clock frequency.
    frequency_ghz: Decimal = decimal(3.0), decimal(0.1)..=decimal(10.0);
    /// Instructions dispatched in a cycle. A comparison and its branch count as one.
    width: Decimal = decimal(4.0), decimal(0.1)..=decimal(16.0);
    /// Loads in a cycle.
    load_ports: Decimal = decimal(2.0), decimal(0.1)..=decimal(16.0);
    /// Stores in a cycle.
    store_ports: Decimal = decimal(1.0), decimal(0.1)..=decimal(16.0);
    /// Vector and floating-point operations in a cycle.
    vector_ports: Decimal = decimal(3.0), decimal(0.1)..=decimal(16.0);
    /// Entries in the reorder buffer.
    reorder_buffer: u32 = 224, 0..=4096;
    /// Entries in the store buffer.
    store_buffer: u32 = 56, 1..=512;

    /// Entries in each of the branch predictor's tables.
    branch_entries: u32 = 4096, 16..=1 << 20;
    /// Entries in the first-level branch target buffer.
    target_entries: u32 = 128, 1..=1 << 20;
    /// The front end's time for a taken branch that hits in that buffer.
    taken_branch_cycles: Decimal = decimal(1.0), decimal(0.0)..=decimal(1000.0);
    /// The front end's time for a taken branch that misses in that buffer.
    cold_branch_cycles: Decimal = decimal(2.0), decimal(0.0)..=decimal(1000.0);
    /// The front end's time for a call or a return.
    call_cycles: Decimal = decimal(2.0), decimal(0.0)..=decimal(1000.0);
    /// The front end's time for a jump or a call to a computed address.
    computed_branch_cycles: Decimal = decimal(2.0), decimal(0.0)..=decimal(1000.0);
    /// The front end's time for a line that misses in the instruction cache.
    fetch_cycles: Decimal = decimal(4.0), decimal(0.0)..=decimal(1000.0);
    /// The penalty of a mispredicted branch, from when its condition is known.
    mispredict_cycles: Decimal = decimal(16.0), decimal(0.0)..=decimal(1000.0);

    /// The latency of an integer multiplication, and of counting bits.
    multiply_cycles: Decimal = decimal(3.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of an integer division.
    divide_cycles: Decimal = decimal(30.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a simple vector operation.
    vector_cycles: Decimal = decimal(1.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a floating-point addition or comparison.
    float_add_cycles: Decimal = decimal(4.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a floating-point or vector multiplication, a conversion, or a cipher's round.
    float_multiply_cycles: Decimal = decimal(4.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a floating-point division or square root.
    float_divide_cycles: Decimal = decimal(14.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a move between a general and a vector register.
    transfer_cycles: Decimal = decimal(3.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of store-to-load forwarding.
    forward_cycles: Decimal = decimal(5.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of forwarding to a load that is wider than the store.
    blocked_forward_cycles: Decimal = decimal(16.0), decimal(0.0)..=decimal(1000.0);
    /// The time of a locked instruction or an `mfence`, once all earlier ones have completed.
    locked_cycles: Decimal = decimal(18.0), decimal(0.0)..=decimal(1000.0);
    /// The time to enter the kernel, and again to leave it.
    system_call_cycles: Decimal = decimal(40.0), decimal(0.0)..=decimal(10_000.0);
    /// The time to deliver a page fault or an interrupt and to return, besides the kernel's
    /// instructions.
    fault_cycles: Decimal = decimal(600.0), decimal(0.0)..=decimal(50_000.0);

    /// Capacity of the instruction cache.
    instruction_cache_size: Size = Size::kib(32), Size::kib(1)..=Size::mib(1);
    /// Capacity of the first-level data cache.
    l1_size: Size = Size::kib(32), Size::kib(1)..=Size::mib(1);
    /// Lines in each of its sets.
    l1_ways: u32 = 8, 1..=16;
    /// The latency of a load that hits there.
    l1_cycles: Decimal = decimal(5.0), decimal(0.0)..=decimal(1000.0);
    /// The additional latency of a load with an index register.
    indexed_load_cycles: Decimal = decimal(0.0), decimal(0.0)..=decimal(1000.0);
    /// The additional latency of a load into a vector register.
    vector_load_cycles: Decimal = decimal(1.0), decimal(0.0)..=decimal(1000.0);
    /// Capacity of each core's second-level cache.
    l2_size: Size = Size::mib(1), Size::kib(1)..=Size::mib(64);
    /// Lines in each of its sets.
    l2_ways: u32 = 16, 1..=16;
    /// The latency of a load that hits there.
    l2_cycles: Decimal = decimal(14.0), decimal(0.0)..=decimal(1000.0);
    /// Capacity of the write-back cache in front of the module: the last level, which cores share.
    cache_size: Size = Size::mib(32), Size::new(64)..=Size::gib(1);
    /// Lines in each of its sets, replaced least recently used first.
    cache_ways: u32 = 16, 1..=64;
    /// The latency of a load that hits there.
    cache_latency: Time = Time::from_ns(22), Time::ZERO..=Time::from_us(100);
    /// The latency of a load or store whose line must come from another core.
    coherence_latency: Time = Time::from_ns(50), Time::ZERO..=Time::from_us(100);
    /// The minimum wait of a fence after a non-temporal store to an uncached line of far memory,
    /// whose owner is looked up in the module.
    directory_latency: Time = Time::ZERO, Time::ZERO..=Time::from_us(100);
    /// The latency of a load from the guest's ordinary RAM, or a flush; `0ns` leaves RAM untimed.
    ram_latency: Time = Time::from_ns(100), Time::ZERO..=Time::from_us(100);
    /// The part of `ram_latency` that this module's DRAM baseline takes. A guest adds the rest to
    /// each access to far memory; `0ns` adds nothing.
    ram_device_latency: Time = Time::ZERO, Time::ZERO..=Time::from_us(100);
    /// RAM's bandwidth for all cores together; 0 sets no limit.
    ram_bandwidth: Rate = Rate::new(100_000_000_000), Rate::UNLIMITED..=Rate::new(u64::MAX);

    /// The limit on a core's outstanding demand misses.
    miss_buffers: u32 = 10, 1..=MAX_OUTSTANDING;
    /// Reads that a core keeps in flight to each memory, prefetches among them.
    outstanding_reads: u32 = 12, 1..=MAX_OUTSTANDING;
    /// Write-backs, flushes and non-temporal lines that a core keeps in flight.
    outstanding_writes: u32 = 16, 1..=MAX_OUTSTANDING;
    /// How many lines the prefetchers run ahead of a stream; 0 turns them off.
    prefetch_lines: u32 = 20, 0..=MAX_OUTSTANDING;

    /// Pages in the first-level TLB.
    tlb_entries: u32 = 64, 4..=1 << 16;
    /// Pages in the second-level TLB.
    l2_tlb_entries: u32 = 1536, 4..=1 << 20;
    /// The latency of a miss in the first-level TLB that hits in the second.
    l2_tlb_cycles: Decimal = decimal(9.0), decimal(0.0)..=decimal(1000.0);
    /// The latency of a page walk, besides the load of the page-table entry.
    walk_cycles: Decimal = decimal(20.0), decimal(0.0)..=decimal(10_000.0);
    /// The limit on concurrent page walks.
    page_walkers: u32 = 2, 1..=64;
    /// Whether the kernel of `run` gives huge pages of RAM to programs that do not ask for them.
    transparent_huge_pages: bool = true, false..=true;

    /// Whether the caches are saved at a power cut, as with Intel's eADR. The guest is told so.
    eadr: bool = false, false..=true;

    /// In the flat model, the time of any instruction, apart from its waits for memory.
    instruction_time: Time = Time::from_ticks(2), Time::from_ticks(1)..=Time::from_ns(100);
    /// How long the disk's completion of a request takes to reach a core.
    interrupt_latency: Time = Time::from_ns(1500), Time::ZERO..=Time::from_us(1000);
}
