//! The page through which the guest's ACPI code calls the host, and its doorbell I/O port.
//!
//! The page holds a [`MailboxHeader`], followed by the input or the output of the call.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use pcmdimm_engine::memfd::{create_memfd, get_proc_path};

pub(crate) const MAILBOX_SIZE: usize = 4096;
const HEADER_SIZE: usize = size_of::<MailboxHeader>();
pub(crate) const MAX_PAYLOAD_SIZE: usize = MAILBOX_SIZE - HEADER_SIZE;
pub(crate) const PCI_SLOT: u8 = 0x10;
pub(crate) const DOORBELL_PORT: u16 = 0x5d0;
/// The offset of the NVDIMM's function numbers, which separates them from the root device's.
pub(crate) const MODULE_FUNCTION_BASE: u32 = 0x100;

#[derive(FromBytes)]
#[repr(C)]
struct MailboxHeader {
    /// Incremented by the guest for each call.
    call_count: U32,
    /// Set to `call_count` by the host once the output is complete.
    reply_count: U32,
    function: U32,
    output_len: U32,
}

pub(crate) struct Mailbox {
    page: File,
    doorbell_reader: PipeReader,
    /// QEMU reopens this end through `/proc`.
    doorbell_writer: PipeWriter,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        let (doorbell_reader, doorbell_writer) = io::pipe()?;
        Ok(Self {
            page: create_memfd("pcmdimm-mailbox", &[0; MAILBOX_SIZE])?,
            doorbell_reader,
            doorbell_writer,
        })
    }

    /// Returns the options that map the page as a PCI device, and connect the port to the pipe.
    pub(crate) fn build_qemu_arguments(&self) -> [[String; 2]; 4] {
        let page_path = get_proc_path(&self.page);
        let pipe_path = get_proc_path(&self.doorbell_writer);
        let backend = format!("memory-backend-file,id=mailbox,size={MAILBOX_SIZE},share=on");
        [
            (
                "-object",
                format!("{backend},mem-path={}", page_path.display()),
            ),
            (
                "-device",
                format!("ivshmem-plain,memdev=mailbox,addr={PCI_SLOT:#x}"),
            ),
            (
                "-chardev",
                format!("file,id=bell,path={}", pipe_path.display()),
            ),
            (
                "-device",
                format!("isa-debugcon,chardev=bell,iobase={DOORBELL_PORT:#x}"),
            ),
        ]
        .map(|(option, value)| [option.into(), value])
    }

    /// Wakes the thread that is blocked in `poll_doorbell`, as the guest's port write does.
    pub(crate) fn ring_doorbell(&self) {
        // The write cannot fail, because this value holds the reading end.
        let _ = (&self.doorbell_writer).write(&[1]);
    }

    /// Waits for the doorbell, for at most `timeout` if there is one. Returns whether it has rung.
    pub(crate) fn poll_doorbell(&self, timeout: Option<Timespec>) -> bool {
        let mut poll_fds = [PollFd::new(&self.doorbell_reader, PollFlags::IN)];
        poll(&mut poll_fds, timeout.as_ref()) == Ok(1)
            && (&self.doorbell_reader).read(&mut [0; 64]).is_ok()
    }

    /// If a call is pending, passes its function number and input to `handle_call`, and publishes
    /// the result as its output.
    pub(crate) fn serve_call(
        &self,
        handle_call: impl FnOnce(u32, &[u8]) -> Vec<u8>,
    ) -> io::Result<()> {
        let mut page = [0; MAILBOX_SIZE];
        self.page.read_exact_at(&mut page, 0)?;
        let (header, input) = MailboxHeader::read_from_prefix(&page).expect("the header fits");
        if header.call_count == header.reply_count {
            return Ok(());
        }
        let mut output = handle_call(header.function.get(), input);
        output.truncate(MAX_PAYLOAD_SIZE);
        let write = |offset: usize, bytes: &[u8]| self.page.write_all_at(bytes, offset as u64);
        let output_len = U32::new(output.len() as u32);
        write(HEADER_SIZE, &output)?;
        write(offset_of!(MailboxHeader, output_len), output_len.as_bytes())?;
        // The guest polls this field, so it is written last.
        write(
            offset_of!(MailboxHeader, reply_count),
            header.call_count.as_bytes(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The offsets are those of the fields in the ACPI table.
    #[test]
    fn pending_call_is_served_once() {
        let mailbox = Mailbox::new().unwrap();
        let call: [u32; 5] = [3, 2, 9, 0, 7];
        mailbox.page.write_all_at(call.as_bytes(), 0).unwrap();
        let add_function = |function, input: &[u8]| vec![function as u8 + input[0]];
        mailbox.serve_call(add_function).unwrap();
        mailbox.serve_call(|_, _| unreachable!()).unwrap();
        let mut reply = [0_u32; 5];
        mailbox.page.read_exact_at(reply.as_mut_bytes(), 0).unwrap();
        assert_eq!(reply, [3, 3, 9, 1, 16]);
    }
}
