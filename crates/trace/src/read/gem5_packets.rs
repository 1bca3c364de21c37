//! Reads gem5's binary packet traces: the magic number `gem5`, a header and the packets. The header
//! and each packet are length-delimited protobuf messages, defined in `src/proto/packet.proto`.

use std::io::Read;

use prost::Message;

use super::gem5_commands::{CommandDecoder, Packet};
use crate::compression::Input;
use crate::{Format, RecordBatch, TraceError};

const MAGIC: &[u8] = b"gem5";

/// The maximum length of a message. The header, which names every requestor, is the longest.
const MAX_MESSAGE_LEN: usize = 16 << 20;
const MAX_VARINT_LEN: usize = 10;

/// The minimum number of bytes that are read at once.
const READ_LEN: usize = 1 << 16;

/// Limits the time that one batch takes if few packets are requests.
const MAX_PACKETS_PER_BATCH: usize = 1 << 16;

const CORRUPT: &str = "not a packet of gem5, so the file is corrupt; record or copy it again";
const TRUNCATED: &str = "truncated; let gem5 exit normally, so that it closes the trace";

#[derive(Message)]
struct PacketHeaderMessage {
    #[prost(uint64, tag = "3")]
    ticks_per_second: u64,
}

/// The header of gem5's instruction traces. Its field 4 is an integer, whereas that of a packet
/// trace is a message.
#[derive(Message)]
struct InstructionHeaderMessage {
    #[prost(uint64, optional, tag = "4")]
    marker: Option<u64>,
}

/// The fields are required, but declared optional so that a missing one is detected.
#[derive(Message)]
struct PacketMessage {
    #[prost(uint64, optional, tag = "1")]
    tick: Option<u64>,
    #[prost(uint64, optional, tag = "2")]
    command: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    address: Option<u64>,
    #[prost(uint64, optional, tag = "4")]
    size: Option<u64>,
}

/// Returns whether a file that starts with `prefix` is protobuf, rather than text titled `gem5`.
pub(super) fn is_protobuf(prefix: &[u8]) -> bool {
    // The keys of the header's field 1, a string, and its field 3, an integer.
    const NAME_KEY: u8 = 1 << 3 | 2;
    const FREQUENCY_KEY: u8 = 3 << 3;
    prefix.strip_prefix(MAGIC).is_some_and(|mut header| {
        prost::decode_length_delimiter(&mut header).is_ok()
            && header.first() == Some(&NAME_KEY)
            && header.contains(&FREQUENCY_KEY)
    })
}

pub(super) struct Gem5PacketReader {
    messages: MessageReader,
    decoder: CommandDecoder,
}

impl Gem5PacketReader {
    /// Reads the header. `format` can select the numbering of the commands.
    pub(super) fn new(mut input: Input, format: Format) -> Result<Self, TraceError> {
        input.read_exact(&mut [0; MAGIC.len()])?;
        let mut messages = MessageReader {
            input,
            buffer: Vec::new(),
            position: 0,
            message_index: 0,
        };
        let header = messages.read_message()?;
        if InstructionHeaderMessage::decode(header).is_ok_and(|header| header.marker.is_some()) {
            return Err(TraceError::WrongFileType {
                kind: "an instruction trace of gem5",
                remedy: "record packets instead, with a MemTraceProbe on a CommMonitor",
            });
        }
        match PacketHeaderMessage::decode(header).map(|header| header.ticks_per_second) {
            Err(_) => Err(messages.build_error(CORRUPT)),
            Ok(0) => {
                Err(messages.build_error("the header lacks the tick frequency; record it again"))
            }
            Ok(ticks_per_second) => Ok(Self {
                messages,
                decoder: CommandDecoder::new(format, ticks_per_second),
            }),
        }
    }

    /// Appends records until `batch` is full, and returns whether more can follow.
    pub(super) fn fill_batch(&mut self, batch: &mut RecordBatch) -> Result<bool, TraceError> {
        for _ in 0..MAX_PACKETS_PER_BATCH {
            if self.messages.peek_bytes(1)?.is_empty() {
                self.decoder
                    .flush_queue(batch)
                    .map_err(TraceError::AmbiguousCommand)?;
                return Ok(false);
            }
            if batch.is_full() {
                break;
            }
            self.messages.message_index += 1;
            let packet = decode_packet_message(self.messages.read_message()?);
            let packet = packet.ok_or_else(|| self.messages.build_error(CORRUPT))?;
            let result = self.decoder.decode_packet(packet, batch);
            result.map_err(|problem| self.messages.build_error(&problem))?;
        }
        Ok(true)
    }

    pub(super) fn collect_warnings(&self) -> Vec<String> {
        Vec::from_iter(self.decoder.describe_skipped_packets())
    }
}

/// Decodes a protobuf packet. Returns `None` if `bytes` is malformed or lacks a required field.
fn decode_packet_message(bytes: &[u8]) -> Option<Packet> {
    let message = PacketMessage::decode(bytes).ok()?;
    Some(Packet {
        tick: message.tick?,
        command: message.command?,
        address: message.address?,
        size: message.size?,
    })
}

/// Splits a stream into length-delimited messages.
struct MessageReader {
    input: Input,
    buffer: Vec<u8>,
    /// The offset of the first unread byte in `buffer`.
    position: usize,
    /// The index of the current message, for errors. That of the header is 0.
    message_index: u64,
}

impl MessageReader {
    /// Returns the buffered bytes without consuming them, after reading more input if there are
    /// fewer than `min_len`. The result is shorter than `min_len` only at the end of the input.
    #[inline(always)]
    fn peek_bytes(&mut self, min_len: usize) -> Result<&[u8], TraceError> {
        if self.buffer.len() - self.position < min_len {
            self.buffer.drain(..self.position);
            self.position = 0;
            let mut limited_input = self.input.by_ref().take(min_len.max(READ_LEN) as u64);
            limited_input.read_to_end(&mut self.buffer)?;
        }
        Ok(&self.buffer[self.position..])
    }

    /// Consumes the next message, and returns it without its length.
    #[inline(always)]
    fn read_message(&mut self) -> Result<&[u8], TraceError> {
        let mut unread = self.peek_bytes(MAX_VARINT_LEN)?;
        let available_len = unread.len();
        let len = match prost::decode_length_delimiter(&mut unread) {
            Ok(len @ ..=MAX_MESSAGE_LEN) => len,
            Err(_) if available_len < MAX_VARINT_LEN => return Err(self.build_error(TRUNCATED)),
            _ => return Err(self.build_error(CORRUPT)),
        };
        self.position += available_len - unread.len();
        if self.peek_bytes(len)?.len() < len {
            return Err(self.build_error(TRUNCATED));
        }
        self.position += len;
        Ok(&self.buffer[self.position - len..self.position])
    }

    #[cold]
    fn build_error(&self, problem: &str) -> TraceError {
        TraceError::InvalidRecord {
            record: self.message_index,
            problem: problem.into(),
        }
    }
}
