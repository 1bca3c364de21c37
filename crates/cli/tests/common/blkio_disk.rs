//! A vhost-user-blk client that uses libblkio's driver, which shares no code with the server.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use blkio::{Blkio, Blkioq, MemoryRegion, ReqFlags};

/// A synchronous client. Its I/O methods return an `errno` as their error.
pub(crate) struct BlkioDisk {
    queue: Blkioq,
    region: MemoryRegion,
    /// The file that backs `region`, through which it is accessed without `unsafe`.
    buffer: File,
    blkio: Blkio,
}

impl BlkioDisk {
    pub(crate) fn connect(socket: &Path) -> Self {
        let mut blkio = Blkio::new("virtio-blk-vhost-user").unwrap();
        blkio.set_str("path", socket.to_str().unwrap()).unwrap();
        blkio.connect().unwrap();
        let queue = blkio.start().unwrap().queues.remove(0);
        let region = blkio.alloc_mem_region(1 << 20).unwrap();
        blkio.map_mem_region(&region).unwrap();
        let buffer = File::options()
            .read(true)
            .write(true)
            .open(format!("/proc/self/fd/{}", region.fd));
        Self {
            queue,
            region,
            buffer: buffer.unwrap(),
            blkio,
        }
    }

    pub(crate) fn get_capacity(&self) -> u64 {
        self.blkio.get_u64("capacity").unwrap()
    }

    pub(crate) fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), i32> {
        self.buffer.write_all_at(bytes, 0).unwrap();
        self.queue.write(
            offset,
            self.region.addr as *const u8,
            bytes.len(),
            0,
            ReqFlags::empty(),
        );
        self.wait_for_completion()
    }

    pub(crate) fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>, i32> {
        self.queue.read(
            offset,
            self.region.addr as *mut u8,
            len,
            0,
            ReqFlags::empty(),
        );
        self.wait_for_completion()?;
        let mut bytes = vec![0; len];
        self.buffer.read_exact_at(&mut bytes, 0).unwrap();
        Ok(bytes)
    }

    pub(crate) fn flush(&mut self) -> Result<(), i32> {
        self.queue.flush(0, ReqFlags::empty());
        self.wait_for_completion()
    }

    fn wait_for_completion(&mut self) -> Result<(), i32> {
        let mut completions = [MaybeUninit::uninit()];
        let mut timeout = Duration::from_secs(60);
        assert_eq!(
            self.queue
                .do_io(&mut completions, 1, Some(&mut timeout), None)
                .unwrap(),
            1
        );
        // SAFETY: `do_io` has initialized one completion.
        let result = unsafe { completions[0].assume_init_ref() }.ret;
        if result == 0 { Ok(()) } else { Err(-result) }
    }
}
