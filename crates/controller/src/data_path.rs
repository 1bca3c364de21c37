//! Moves the bytes of a request through the decode table, near memory and far memory.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_media::line::is_single_line;
use pcmdimm_media::storage::split_chunks;
use pcmdimm_units::{LINE_LEN, LINE_SIZE, PAGE_LEN, PAGE_SIZE, Time};

use crate::decode::DecodeTable;
use crate::far::{FarLevel, FarState, line_range};
use crate::near::{NearMemory, read_dram, write_dram};
use crate::plan::AccessRole;
use crate::records::RecordError;
use crate::transfer::{
    AccessContext, PoisonedLine, ReadTransfer, TransferResult, WriteTransfer, slice_or_empty,
    slice_or_empty_mut,
};
use crate::{Config, Kind, Region, Request, Space, SubmitError};

/// The code path that executes a valid request.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// The fast path, for a read or write of exactly one line of the far region.
    FarLine,
    /// The path for any request to the given region.
    General(Region),
}

/// A part of a read or write that the levels can handle in one transfer.
struct Chunk {
    region: Region,
    address: u64,
    /// The chunk's position in the request's data.
    range: Range<usize>,
}

/// The levels that hold the module's bytes. Accessing them takes no virtual time.
pub(crate) struct DataPath {
    pub decode_table: DecodeTable,
    pub near: NearMemory,
    pub far: FarLevel,
    /// The size and alignment of a whole [`Chunk`].
    chunk_size: u64,
    /// The end of the far region, or 0 if chunks are shorter than a line.
    fast_path_end: u64,
    /// The data of a request that carries none. Empty if the storage retains no data.
    scratch: Vec<u8>,
}

impl DataPath {
    /// Resumes from the contents of `storage`, for a module that has been on for `powered_time`.
    pub(crate) fn new(
        config: &Config,
        powered_time: Time,
        storage: &mut dyn Storage,
    ) -> Result<Self, RecordError> {
        let near = NearMemory::new(config, storage)?;
        let far_state = FarState::load(config, powered_time, storage)?;
        let chunk_size = near.max_transfer_size(config);
        Ok(Self {
            decode_table: DecodeTable::new(config),
            chunk_size,
            fast_path_end: if chunk_size >= LINE_SIZE {
                config.far.size.bytes()
            } else {
                0
            },
            near,
            far: FarLevel::new(config, far_state, storage),
            scratch: vec![0; if storage.retains_data() { PAGE_LEN } else { 0 }],
        })
    }

    /// Validates `request`, and selects the code path that executes it.
    #[inline(always)]
    pub(crate) fn route_request(&self, request: &Request) -> Result<Route, SubmitError> {
        if is_single_line(request.address, request.len as usize)
            && request.address < self.fast_path_end
            && request.kind.is_read_or_write()
        {
            Ok(Route::FarLine)
        } else {
            self.validate_request(request).map(Route::General)
        }
    }

    /// Checks the length, range and privilege of `request`, and returns its region.
    #[inline(never)]
    fn validate_request(&self, request: &Request) -> Result<Region, SubmitError> {
        let Request {
            address,
            len,
            is_privileged,
            ..
        } = *request;
        let max = match request.kind {
            Kind::Fence => return Ok(Region::Far),
            Kind::Flush if len == 0 => return Ok(Region::Far),
            Kind::Flush => u64::MAX,
            Kind::Discard => Request::MAX_DISCARD_LEN,
            Kind::Read | Kind::Write | Kind::PersistentWrite => Request::MAX_LEN,
        };
        if len == 0 || len > max {
            return Err(SubmitError::InvalidLength { len, max });
        }
        self.decode_table.find_region(address, len, is_privileged)
    }

    /// Moves the bytes of a valid request, and records its accesses in `cx.plan`. A read that
    /// returns data leaves it in `output`. The error identifies the first poisoned line.
    #[inline(always)]
    pub(crate) fn execute_request(
        &mut self,
        cx: &mut AccessContext,
        request: &Request,
        route: Route,
        output: &mut Vec<u8>,
    ) -> TransferResult {
        if let Route::General(region) = route {
            return self.execute_general_request(cx, request, region, output);
        }
        // The steps of the general path, with a length and alignment that the compiler knows.
        let address = request.address / LINE_SIZE * LINE_SIZE;
        let chunk = Chunk {
            region: Region::Far,
            address,
            range: 0..LINE_LEN,
        };
        cx.plan.tag_lookup_latency = self.near.time_tag_lookup(address..address + LINE_SIZE);
        if request.kind != Kind::Read {
            return self.write_chunk(cx, request, chunk);
        }
        self.allocate_output(request, output);
        self.read_chunk(cx, chunk, output)
            .inspect_err(|_| *output = Vec::new())
    }

    /// Executes a request of any kind and length. A poisoned chunk does not stop the later ones.
    #[inline(never)]
    fn execute_general_request(
        &mut self,
        cx: &mut AccessContext,
        request: &Request,
        region: Region,
        output: &mut Vec<u8>,
    ) -> TransferResult {
        let range = request.address..request.address + request.len;
        let chunks = split_chunks(request.address, request.len as usize, self.chunk_size).map(
            |(address, range)| Chunk {
                region,
                address,
                range,
            },
        );
        if request.kind.is_read_or_write() && matches!(region, Region::Far | Region::Block) {
            cx.plan.tag_lookup_latency = self.near.time_tag_lookup(range.clone());
        }
        match request.kind {
            Kind::Read => {
                self.allocate_output(request, output);
                chunks
                    .map(|chunk| self.read_chunk(cx, chunk, output))
                    .fold(Ok(()), Result::and)
                    .inspect_err(|_| *output = Vec::new())
            }
            Kind::Write | Kind::PersistentWrite => chunks
                .map(|chunk| self.write_chunk(cx, request, chunk))
                .fold(Ok(()), Result::and),
            Kind::Flush if request.len == 0 => {
                self.near.flush_range(cx, &mut self.far, 0..u64::MAX)
            }
            Kind::Flush => self.near.flush_range(cx, &mut self.far, range),
            Kind::Discard => {
                self.discard_range(cx, range, region);
                Ok(())
            }
            Kind::Fence => Ok(()),
        }
    }

    /// Converts an address in the scratchpad region to an offset in the DRAM.
    fn scratchpad_offset(&self, address: u64) -> u64 {
        address - self.decode_table.region_range(Region::Scratchpad).start
    }

    /// Allocates the buffer of a read, unless the read returns no data.
    #[inline(always)]
    fn allocate_output(&self, request: &Request, output: &mut Vec<u8>) {
        if request.returns_data && !self.scratch.is_empty() {
            *output = vec![0; request.len as usize];
        }
    }

    /// Reads `chunk` into its position in `output`, or into `scratch` if `output` is empty.
    #[inline(always)]
    fn read_chunk(
        &mut self,
        cx: &mut AccessContext,
        chunk: Chunk,
        output: &mut [u8],
    ) -> TransferResult {
        let Chunk {
            region,
            address,
            range,
        } = chunk;
        let len = range.len();
        let dram_offset = (region == Region::Scratchpad).then(|| self.scratchpad_offset(address));
        let buffer = if output.is_empty() {
            slice_or_empty_mut(&mut self.scratch, 0..len)
        } else {
            &mut output[range]
        };
        let transfer = ReadTransfer::new(address, len, buffer, AccessRole::Critical);
        if let Some(offset) = dram_offset {
            read_dram(cx, offset, transfer);
            return Ok(());
        }
        match region {
            Region::Far | Region::Block => self.near.read(cx, &mut self.far, transfer),
            _ => self.far.read(cx, transfer),
        }
    }

    /// Writes `chunk` of `request`. A request without data rewrites the current bytes.
    #[inline(always)]
    fn write_chunk(
        &mut self,
        cx: &mut AccessContext,
        request: &Request,
        chunk: Chunk,
    ) -> TransferResult {
        let Chunk {
            region,
            address,
            range,
        } = chunk;
        let role = match request.kind {
            Kind::Write => AccessRole::Critical,
            _ => AccessRole::Persist,
        };
        let len = range.len();
        let retains_data = !self.scratch.is_empty();
        if region != Region::Scratchpad {
            let has_data = retains_data && !request.data.is_empty();
            self.far.record_data_presence(address, len, has_data);
        }
        let data = if !retains_data {
            &[]
        } else if request.data.is_empty() {
            self.load_current_bytes(cx.storage, address, len, region);
            slice_or_empty(&self.scratch, 0..len)
        } else {
            &request.data[range]
        };
        let transfer = WriteTransfer::new(address, len, data, role);
        match region {
            Region::Far | Region::Block => self.near.write(cx, &mut self.far, transfer),
            Region::Scratchpad => {
                write_dram(cx, self.scratchpad_offset(address), transfer);
                Ok(())
            }
            // The firmware's data must never be held only in volatile memory.
            Region::Bios | Region::Tpm => {
                self.far.write(cx, transfer.with_role(AccessRole::Persist))
            }
        }
    }

    /// Copies the current `len` bytes at `address` to `scratch`. Poisoned lines read as zeros.
    fn load_current_bytes(
        &mut self,
        storage: &mut dyn Storage,
        address: u64,
        len: usize,
        region: Region,
    ) {
        if region == Region::Scratchpad {
            let offset = self.scratchpad_offset(address);
            storage.read(Space::NEAR_DATA, offset, &mut self.scratch[..len]);
        } else {
            let buffer = &mut self.scratch[..len];
            self.far.read_stored_bytes(storage, address, buffer);
            self.near.read_cached_bytes(storage, address, buffer);
        }
    }

    /// Makes `range`, which lies in `region`, read as zeros. The change is durable at once.
    pub(crate) fn discard_range(
        &mut self,
        cx: &mut AccessContext,
        range: Range<u64>,
        region: Region,
    ) {
        let len = range.end - range.start;
        if region == Region::Scratchpad {
            let offset = self.scratchpad_offset(range.start);
            cx.storage.zero_range(Space::NEAR_DATA, offset, len);
        } else {
            cx.undo_log
                .record_durable_write(line_range(range.start, len as usize));
            self.far.discard_range(cx, range.start, len);
            self.near.discard_range(cx.storage, range);
        }
    }

    /// Writes near memory's dirty blocks in `range` to far memory, in the background.
    pub(crate) fn write_back_range(&mut self, cx: &mut AccessContext, range: Range<u64>) {
        // No request waits for the result: see `PoisonedLine`.
        let _ = self
            .near
            .write_back_range(cx, &mut self.far, range, AccessRole::Background);
    }

    /// Writes back and invalidates near memory's copies of `range`, which is whole pages.
    pub(crate) fn evict_range(&mut self, cx: &mut AccessContext, range: Range<u64>) {
        self.write_back_range(cx, range.clone());
        cx.undo_log
            .record_durable_write(range.start / LINE_SIZE..range.end / LINE_SIZE);
        self.near.discard_range(cx.storage, range);
    }

    /// Reads without time, energy or statistics. Poisoned lines read as zeros.
    pub(crate) fn read_untimed(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        buffer: &mut [u8],
        region: Region,
    ) -> TransferResult {
        if region == Region::Scratchpad {
            cx.storage
                .read(Space::NEAR_DATA, self.scratchpad_offset(address), buffer);
            return Ok(());
        }
        split_chunks(address, buffer.len(), PAGE_SIZE)
            .map(|(address, range)| self.read_page_untimed(cx, address, &mut buffer[range]))
            .fold(Ok(()), Result::and)
    }

    /// Reads within one page. A line that is poisoned in far memory is an error only if near memory
    /// has no copy of it.
    fn read_page_untimed(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        buffer: &mut [u8],
    ) -> TransferResult {
        let mut poisoned_ranges = Vec::new();
        if self.far.read_bytes_untimed(cx, address, buffer).is_err() {
            for (line_address, range) in split_chunks(address, buffer.len(), LINE_SIZE) {
                let line = &mut buffer[range];
                if self.far.read_bytes_untimed(cx, line_address, line).is_err() {
                    poisoned_ranges.push(line_address..line_address + line.len() as u64);
                    line.fill(0);
                }
            }
        }
        let cached_ranges = self.near.read_cached_bytes(cx.storage, address, buffer);
        let is_cached = |address| cached_ranges.iter().any(|range| range.contains(&address));
        poisoned_ranges
            .into_iter()
            .find(|range| !is_cached(range.start) || !is_cached(range.end - 1))
            .map_or(Ok(()), |range| Err(PoisonedLine(range.start)))
    }

    /// Writes durably, without time, energy, wear or statistics.
    pub(crate) fn write_untimed(
        &mut self,
        cx: &mut AccessContext,
        address: u64,
        data: &[u8],
        region: Region,
    ) -> TransferResult {
        if region == Region::Scratchpad {
            cx.storage
                .write(Space::NEAR_DATA, self.scratchpad_offset(address), data);
            return Ok(());
        }
        let mut result = Ok(());
        for (address, range) in split_chunks(address, data.len(), PAGE_SIZE) {
            let chunk = &data[range];
            cx.undo_log
                .record_durable_write(line_range(address, chunk.len()));
            self.near.write_cached_bytes(cx.storage, address, chunk);
            result = result.and(self.far.write_bytes_untimed(cx, address, chunk));
        }
        result
    }
}
