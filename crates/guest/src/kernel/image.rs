//! Parses kernel images: a bzImage, or an ELF vmlinux.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use object::LittleEndian;
use object::elf::{FileHeader64, PT_NOTE};
use object::read::elf::{FileHeader, ProgramHeader};
use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32};

use crate::compression::decompress;

const ELF_MAGIC: &[u8; 4] = b"\x7fELF";
const SECTOR_LEN: usize = 512;

/// The start of a bzImage, as in the kernel's Documentation/arch/x86/boot.rst.
#[derive(FromBytes)]
#[repr(C)]
struct SetupHeader {
    _boot_sector: [u8; 0x1f1],
    /// The length of the real-mode code in sectors, without the boot sector.
    setup_sectors: u8,
    _before_magic: [u8; 0x202 - 0x1f2],
    magic: [u8; 4],
    _before_version: [u8; 0x20e - 0x206],
    /// The offset of the version string from the end of the boot sector.
    version_offset: U16,
    _before_payload: [u8; 0x248 - 0x210],
    /// The offset of the compressed vmlinux from the end of the real-mode code.
    payload_offset: U32,
    payload_len: U32,
}

impl SetupHeader {
    /// Reads the header at the start of `image`. Returns `None` unless `image` is a bzImage.
    fn parse(image: &[u8]) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(image).ok()?;
        (header.magic == *b"HdrS").then_some(header)
    }
}

/// Returns the kernel release of the image at `path`, or `None` if the file is not a kernel.
pub(super) fn read_release(path: &Path) -> io::Result<Option<String>> {
    let mut file = File::open(path)?;
    let mut head = Vec::new();
    (&mut file).take(128 << 10).read_to_end(&mut head)?;
    if let Some(header) = SetupHeader::parse(&head) {
        let offset = SECTOR_LEN + usize::from(header.version_offset.get());
        return Ok(head.get(offset..).and_then(parse_release));
    }
    if !head.starts_with(ELF_MAGIC) {
        return Ok(None);
    }
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    if let Some(release) = name.strip_prefix(b"vmlinux-").and_then(parse_release) {
        return Ok(Some(release));
    }
    // The banner is in the read-only data, well before any debugging information.
    file.take(256 << 20).read_to_end(&mut head)?;
    let mut banners =
        (0..head.len()).filter_map(|offset| head[offset..].strip_prefix(b"Linux version "));
    Ok(banners.find_map(parse_release))
}

/// Returns the first word of `text`, if it starts with a digit. A `/` also ends the word.
fn parse_release(text: &[u8]) -> Option<String> {
    let word = text
        .split(|&byte| !byte.is_ascii_graphic() || byte == b'/')
        .next()?;
    word.first()?
        .is_ascii_digit()
        .then(|| String::from_utf8_lossy(word).into_owned())
}

/// Returns the vmlinux inside the bzImage at `path`, which spares an emulated CPU the slow
/// decompression. Returns `None` if `path` is a vmlinux, or if QEMU must boot the bzImage itself.
pub(crate) fn extract_vmlinux(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut file = File::open(path)?;
    let mut image = vec![0; ELF_MAGIC.len()];
    file.read_exact(&mut image)?;
    if image == ELF_MAGIC {
        return Ok(None);
    }
    file.read_to_end(&mut image)?;
    let vmlinux = find_payload(&image).and_then(|payload| decompress(payload).ok()?);
    Ok(vmlinux.filter(|vmlinux| has_pvh_entry(vmlinux)))
}

/// Returns the compressed vmlinux in the bzImage `image`.
fn find_payload(image: &[u8]) -> Option<&[u8]> {
    let header = SetupHeader::parse(image)?;
    let setup_len = (usize::from(header.setup_sectors) + 1) * SECTOR_LEN;
    let start = setup_len + header.payload_offset.get() as usize;
    image.get(start..start + header.payload_len.get() as usize)
}

/// Returns whether `vmlinux` has the note `XEN_ELFNOTE_PHYS32_ENTRY`, which QEMU needs to boot it.
fn has_pvh_entry(vmlinux: &[u8]) -> bool {
    const NOTE_TYPE_AND_NAME: &[u8; 8] = b"\x12\0\0\0Xen\0";
    let segments = FileHeader64::<LittleEndian>::parse(vmlinux)
        .and_then(|header| header.program_headers(LittleEndian, vmlinux))
        .unwrap_or_default();
    segments
        .iter()
        .filter(|segment| segment.p_type(LittleEndian) == PT_NOTE)
        .filter_map(|segment| segment.data(LittleEndian, vmlinux).ok())
        .any(|notes| {
            notes
                .array_windows()
                .any(|bytes| bytes == NOTE_TYPE_AND_NAME)
        })
}
