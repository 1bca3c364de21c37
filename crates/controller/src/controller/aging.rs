//! Aging far memory, injecting faults into it, and inspecting its cells.

use pcmdimm_media::{ConfigError, Storage, check_setting};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_SIZE, Time};

use super::Controller;

/// 60 years. This is less than [`Time::MAX`], so that the oldest module can still run for years.
const MAX_AGE: Time = Time::from_us(60 * 31_557_600_000_000);
const MAX_AGED_WRITES: u64 = 1_000_000_000_000_000_000;

impl<S: Storage> Controller<S> {
    /// Ages the module at once: every line, spares included, takes `writes` more writes and retains
    /// its data, and then the module is switched off for `idle`.
    ///
    /// Near memory is written back and emptied first. [`now`](Self::now) does not change. A
    /// module's age is at most 60 years.
    ///
    /// ```
    /// use pcmdimm_controller::{Config, Controller, MemoryStorage, Request, Status, Time};
    ///
    /// let mut module = Controller::new(Config::default(), MemoryStorage::new())?;
    /// module.execute(Request::write(0, b"data"))?;
    /// module.age(Time::ZERO, 1_000_000_000)?; // ten times media.endurance
    /// assert_eq!(module.execute(Request::read(0, 4))?.status, Status::Poisoned { address: 0 });
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn age(&mut self, idle: Time, writes: u64) -> Result<(), ConfigError> {
        let array = &self.module.system.data_path.far.array;
        let max_idle = MAX_AGE - array.age_at(self.now());
        let max_writes = MAX_AGED_WRITES.saturating_sub(array.history.aged_writes);
        ConfigError::check_range("idle", idle, Time::ZERO..=max_idle)?;
        ConfigError::check_range("writes", writes, 0..=max_writes)?;
        self.run_in_background(|path, cx| {
            path.evict_range(cx, 0..u64::MAX);
            path.far.array.add_aged_writes(writes);
            path.far.array.history.age_ticks += idle.ticks();
        });
        Ok(())
    }

    /// Flips `bits` bits of the line at `address` until the line is next written. More than
    /// `ecc.correctable_bits` poison it. Near memory evicts its copy, so the next read sees the
    /// errors.
    pub fn inject_error(&mut self, address: u64, bits: u32) -> Result<(), ConfigError> {
        self.check_address(address)?;
        ConfigError::check_range("bits", bits, 1..=u8::MAX.into())?;
        self.run_in_background(|path, cx| {
            let page_start = address / PAGE_SIZE * PAGE_SIZE;
            path.evict_range(cx, page_start..page_start + PAGE_SIZE);
            path.far.inject_errors(cx, address, bits as u8);
        });
        Ok(())
    }

    /// Reads the line that contains `address` from the cells, bypassing near memory and error
    /// correction.
    pub fn raw_line(&mut self, address: u64) -> Result<[u8; LINE_LEN], ConfigError> {
        self.check_address(address)?;
        Ok(self.run_in_background(|path, cx| {
            let line = path.far.to_media_address(cx.storage, address) / LINE_SIZE;
            path.far.array.read_uncorrected_line(cx, line)
        }))
    }

    /// Returns the sorted addresses of far memory's poisoned lines. A line that only
    /// [`age`](Self::age) wore out may be missing until it is read or written.
    pub fn poisoned_lines(&mut self) -> Vec<u64> {
        let capacity = self.config().capacity().bytes();
        let mut addresses: Vec<_> = self.run_in_background(|path, cx| {
            let lines = path.far.array.find_poisoned_lines(cx);
            lines
                .into_iter()
                .filter_map(|line| path.far.to_module_address(cx.storage, line * LINE_SIZE))
                .filter(|&address| address < capacity)
                .collect()
        });
        addresses.sort_unstable();
        addresses
    }

    /// A counter that increases whenever a line is found poisoned, the module is aged, or an error
    /// is injected. While it is 0, no line was poisoned when it was last read or written.
    #[inline]
    pub fn damage_generation(&self) -> u64 {
        self.module.system.data_path.far.array.damage_count
    }

    /// Checks that `address` is in a non-volatile region.
    fn check_address(&self, address: u64) -> Result<(), ConfigError> {
        let capacity = self.config().capacity().bytes();
        check_setting(
            address < capacity,
            "address",
            format_args!("{address:#x}"),
            format_args!("0 to {:#x}", capacity - 1),
        )
    }
}
