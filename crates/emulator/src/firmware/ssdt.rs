//! The ACPI table that forwards a guest's `_DSM` calls to the [mailbox](super::mailbox).
//!
//! QEMU's own NVDIMM root device implements only labels. This table hides that device, and keeps
//! QEMU's NFIT, which lists the modules.

use acpi_tables::aml::{
    Add, Arg, BufferData, DeRefOf, Device, Equal, Field, FieldAccessType, FieldEntry,
    FieldLockRule, FieldUpdateRule, If, Index, LessThan, Local, Method, MethodCall, Mid, Name,
    NotEqual, ONE, OpRegion, OpRegionSpace, Path, Return, Scope, Store, Uuid, While, ZERO,
};
use acpi_tables::sdt::Sdt;
use acpi_tables::{Aml, AmlSink};

use super::mailbox::{
    DOORBELL_PORT, MAILBOX_SIZE, MAX_PAYLOAD_SIZE, MODULE_FUNCTION_BASE, PCI_SLOT,
};

/// A `_DSM` interface.
struct DsmFamily {
    uuid: &'static str,
    /// One bit for each supported function number.
    function_mask: u8,
    /// Added to a function number before it is written to the mailbox.
    function_base: u32,
}

/// The root device's functions: ACPI's address range scrub, and clearing errors.
const ROOT: DsmFamily = DsmFamily {
    uuid: "2f10e7a4-9e91-11e4-89d3-123b93f75cba",
    function_mask: 0b1_1111,
    function_base: 0,
};
/// The NVDIMM's functions, with Intel's numbers: health, and the label area's size, read and write.
const MODULE: DsmFamily = DsmFamily {
    uuid: "4309ac30-0d11-11e4-9191-0800200c9a66",
    function_mask: 0b111_0011,
    function_base: MODULE_FUNCTION_BASE,
};

/// The address to which the mailbox is moved. The BIOS may map it above 4 GiB, but QEMU's tables
/// use 32-bit integers.
const MAILBOX_ADDRESS: u32 = 0xfed6_0000;
/// The offset of the mailbox's base address register in PCI configuration space.
const BAR_OFFSET: u32 = 0x18;
/// The read-only bits of that register: 64-bit, prefetchable memory.
const BAR_FLAGS: u32 = 0xc;
/// `Sleep(1)`, which `acpi_tables` cannot encode.
const SLEEP_1_MS: [u8; 3] = [0x5b, 0x22, 1];
/// A call without a reply fails after this many sleeps of 1 ms.
const CALL_TIMEOUT_MS: u32 = 30_000;
const HARDWARE_ERROR: [u8; 4] = [4, 0, 0, 0];

/// AML terms that are already encoded.
struct EncodedAml(Vec<u8>);

impl Aml for EncodedAml {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

fn encode_terms(terms: &[&dyn Aml]) -> EncodedAml {
    let mut bytes = Vec::new();
    terms.iter().for_each(|term| term.to_aml_bytes(&mut bytes));
    EncodedAml(bytes)
}

/// Encodes an operation region at `start` in `space`. `fields` holds each field's name and size in
/// bytes.
fn encode_region(
    name: &str,
    space: OpRegionSpace,
    start: u32,
    fields: &[(&[u8; 4], usize)],
) -> EncodedAml {
    let len: usize = fields.iter().map(|(_, bytes)| bytes).sum();
    let access = if len == 1 {
        FieldAccessType::Byte
    } else {
        FieldAccessType::DWord
    };
    let fields = fields
        .iter()
        .map(|&(name, bytes)| FieldEntry::Named(*name, 8 * bytes))
        .collect();
    encode_terms(&[
        &OpRegion::new(name.into(), space, &start, &len),
        &Field::new(
            name.into(),
            access,
            FieldLockRule::NoLock,
            FieldUpdateRule::Preserve,
            fields,
        ),
    ])
}

/// Encodes `CALL(function, input)`, which writes the call to the mailbox, rings the doorbell, polls
/// for the reply, and returns the output.
fn encode_call_method() -> EncodedAml {
    let [call_count, reply_count, function, len, data, doorbell] =
        ["ASKD", "DONE", "FUNC", "SIZE", "DATA", "BELL"].map(Path::new);
    let [bar_low, bar_high] = ["\\_SB_.PCI0.PCMB.BARL", "\\_SB_.PCI0.PCMB.BARH"].map(Path::new);
    let sleep_count = Local(0);
    let sleep_1_ms = EncodedAml(SLEEP_1_MS.into());
    let return_output = encode_terms(&[&Return::new(&Mid::new(&data, &ZERO, &len, &ZERO))]);
    let body = encode_terms(&[
        &If::new(
            &NotEqual::new(&bar_low, &(MAILBOX_ADDRESS | BAR_FLAGS)),
            vec![
                &Store::new(&bar_low, &MAILBOX_ADDRESS),
                &Store::new(&bar_high, &ZERO),
            ],
        ),
        &Store::new(&function, &Arg(0)),
        &Store::new(&data, &Arg(1)),
        &Add::new(&call_count, &call_count, &ONE),
        &Store::new(&doorbell, &ONE),
        &Store::new(&sleep_count, &ZERO),
        // Sleeping before the first check gives a call the same guest time on any fast enough host.
        &While::new(
            &LessThan::new(&sleep_count, &CALL_TIMEOUT_MS),
            vec![
                &sleep_1_ms,
                &If::new(&Equal::new(&reply_count, &call_count), vec![&return_output]),
                &Add::new(&sleep_count, &sleep_count, &ONE),
            ],
        ),
        &Return::new(&BufferData::new(HARDWARE_ERROR.into())),
    ]);
    let mailbox_fields = [
        (b"ASKD", 4),
        (b"DONE", 4),
        (b"FUNC", 4),
        (b"SIZE", 4),
        (b"DATA", MAX_PAYLOAD_SIZE),
    ];
    debug_assert_eq!(
        mailbox_fields.iter().map(|(_, bytes)| bytes).sum::<usize>(),
        MAILBOX_SIZE
    );
    encode_terms(&[
        &encode_region(
            "MBOX",
            OpRegionSpace::SystemMemory,
            MAILBOX_ADDRESS,
            &mailbox_fields,
        ),
        &encode_region(
            "PORT",
            OpRegionSpace::SystemIO,
            DOORBELL_PORT.into(),
            &[(b"BELL", 1)],
        ),
        &Method::new("CALL".into(), 2, true, vec![&body]),
    ])
}

/// Encodes `_DSM(uuid, revision, function, [input])` for `family`. Function 0 returns the mask of
/// supported functions.
fn encode_dsm_method(family: DsmFamily) -> EncodedAml {
    let return_mask = |bits: u8| encode_terms(&[&Return::new(&BufferData::new(vec![bits]))]);
    let input = encode_terms(&[&DeRefOf::new(&Index::new(&ZERO, &Arg(3), &ZERO))]);
    let function = encode_terms(&[&Add::new(&ZERO, &Arg(2), &family.function_base)]);
    let body = encode_terms(&[
        &If::new(
            &NotEqual::new(&Arg(0), &Uuid::new(family.uuid)),
            vec![&return_mask(0)],
        ),
        &If::new(
            &Equal::new(&Arg(2), &ZERO),
            vec![&return_mask(family.function_mask)],
        ),
        &Return::new(&MethodCall::new(
            "\\_SB_.PCMD.CALL".into(),
            vec![&function, &input],
        )),
    ]);
    encode_terms(&[&Method::new("_DSM".into(), 4, false, vec![&body])])
}

/// Builds the whole table, for QEMU's `-acpitable`.
pub(crate) fn build_ssdt() -> Vec<u8> {
    let address = |value: u32| Name::new("_ADR".into(), &value);
    let bar = encode_region(
        "CONF",
        OpRegionSpace::PCIConfig,
        BAR_OFFSET,
        &[(b"BARL", 4), (b"BARH", 4)],
    );
    let module = encode_terms(&[&Device::new(
        "DIM0".into(),
        vec![&address(1), &encode_dsm_method(MODULE)],
    )]);
    let body = encode_terms(&[
        &Scope::new("\\_SB_.NVDR".into(), vec![&Name::new("_STA".into(), &ZERO)]),
        &Device::new(
            "\\_SB_.PCI0.PCMB".into(),
            vec![&address(u32::from(PCI_SLOT) << 16), &bar],
        ),
        &Device::new(
            "\\_SB_.PCMD".into(),
            vec![
                &Name::new("_HID".into(), &"ACPI0012"),
                &encode_call_method(),
                &encode_dsm_method(ROOT),
                &module,
            ],
        ),
    ]);
    let mut table = Sdt::new(*b"SSDT", 36, 2, *b"PCMDIM", *b"FIRMWARE", 1);
    table.append_slice(&body.0);
    table.as_slice().to_vec()
}
