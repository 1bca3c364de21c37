//! The guest kernel's symbol table.

use std::ops::Range;

/// The symbol at the end of the core kernel's code. Modules are at higher addresses.
pub const KERNEL_TEXT_END: &str = "_etext";

/// The kernel's functions.
#[derive(Clone, Debug, Default)]
pub struct KernelSymbols {
    /// Sorted by address.
    symbols: Vec<KernelSymbol>,
}

#[derive(Clone, Debug)]
struct KernelSymbol {
    address: u64,
    /// In a module, a tab and `[module]` follow the function's name.
    name: String,
}

impl KernelSymbols {
    /// Extracts the functions from `text`, the contents of `/proc/kallsyms`.
    pub(super) fn parse(text: &[u8]) -> Self {
        let parse_line = |line: &str| {
            let (address, rest) = line.split_once(' ')?;
            Some(KernelSymbol {
                address: u64::from_str_radix(address, 16).ok()?,
                name: rest.strip_prefix(['t', 'T', 'w', 'W'])?.trim_start().into(),
            })
        };
        let text = String::from_utf8_lossy(text);
        let mut symbols: Vec<_> = text.lines().filter_map(parse_line).collect();
        symbols.sort_by_key(|symbol| symbol.address);
        Self { symbols }
    }

    /// Returns the address ranges of the functions whose names end in `suffix`.
    pub fn find_code_ranges(&self, suffix: &str) -> Vec<Range<u64>> {
        self.symbols
            .iter()
            .filter(|symbol| symbol.name.ends_with(suffix))
            .filter_map(|symbol| {
                let next = self.symbols.get(self.find_next_index(symbol.address))?;
                Some(symbol.address..next.address)
            })
            .collect()
    }

    /// Returns whether no symbol starts above `address`.
    pub fn is_past_last_symbol(&self, address: u64) -> bool {
        self.find_next_index(address) == self.symbols.len()
    }

    /// Returns the function that contains `address`, the offset into it, and its `[module]`, which
    /// is empty for the core kernel.
    pub fn find_function(&self, address: u64) -> Option<(&str, u64, &str)> {
        let symbol = self.symbols[..self.find_next_index(address)].last()?;
        let (name, module) = symbol.name.split_once('\t').unwrap_or((&symbol.name, ""));
        (name != KERNEL_TEXT_END).then_some((name, address - symbol.address, module))
    }

    /// Returns the index of the first symbol above `address`.
    fn find_next_index(&self, address: u64) -> usize {
        self.symbols
            .partition_point(|symbol| symbol.address <= address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KALLSYMS: &[u8] = b"300 t write\t[ext4]\n100 T copy\n180 D data\n200 T _etext\nx";

    #[test]
    fn an_address_resolves_to_the_preceding_function_except_after_the_text_end() {
        let symbols = KernelSymbols::parse(KALLSYMS);
        assert_eq!(symbols.find_function(0xff), None);
        assert_eq!(symbols.find_function(0x190), Some(("copy", 0x90, "")));
        assert_eq!(symbols.find_function(0x210), None);
        assert_eq!(symbols.find_function(0x305), Some(("write", 5, "[ext4]")));
    }

    #[test]
    fn a_function_extends_to_the_next_text_symbol() {
        let symbols = KernelSymbols::parse(KALLSYMS);
        assert_eq!(symbols.find_code_ranges("copy").pop(), Some(0x100..0x200));
    }
}
