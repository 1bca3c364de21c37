//! Prepares batches for the module: parsing, page mapping and the CPU cache, optionally on a
//! separate thread.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pcmdimm_device::statistics::document::CpuCacheCounters;

use super::cache_filter::CacheFilter;
use super::page_mapper::PageMapper;
use crate::{IssueTime, RecordBatch, SourceContext, TraceError, TraceSource};

/// The maximum number of prepared batches that wait for the module.
const MAX_QUEUED_BATCHES: usize = 4;

/// The maximum time for which a pipe without data delays the progress callback.
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(100);

/// A batch with the module's addresses, and the cumulative counters and warnings of its source.
#[derive(Default)]
pub(super) struct PreparedBatch {
    pub batch: RecordBatch,
    /// The time of a reset of the statistics that follows the batch.
    pub statistics_reset: Option<IssueTime>,
    pub is_last: bool,
    /// For the last batch, the end of any idle time after the last request.
    pub end_time: Option<IssueTime>,
    pub moved_pages: u64,
    pub cpu_cache: Option<CpuCacheCounters>,
    pub warnings: Vec<String>,
}

/// The stages between a source and the module.
pub(super) struct Preprocessor {
    pub source: Box<dyn TraceSource>,
    pub context: SourceContext,
    pub page_mapper: PageMapper,
    pub cpu_cache: Option<CacheFilter>,
    /// Whether the lines that are dirty at the end reach the module.
    pub writes_back_at_end: bool,
    pub scratch: RecordBatch,
    /// The source's error, which is returned after the records that precede it.
    pub deferred_error: Option<TraceError>,
}

impl Preprocessor {
    /// Overwrites `prepared` with the source's next batch, after page mapping and the CPU cache. An
    /// error of the source is returned by the next call, so that the records before it are
    /// replayed.
    fn prepare_batch(&mut self, prepared: &mut PreparedBatch) -> Result<(), TraceError> {
        if let Some(deferred_error) = self.deferred_error.take() {
            return Err(deferred_error);
        }
        let output = &mut prepared.batch;
        let scratch = &mut self.scratch;
        output.clear();
        let has_more = self.source.fill_batch(output, &self.context);
        prepared.is_last = matches!(has_more, Ok(false));
        self.deferred_error = has_more.err();
        prepared.statistics_reset = output.statistics_reset.take();
        if let Some(cache) = &mut self.cpu_cache {
            cache.count_accesses(output, |record| self.page_mapper.is_exempt(record));
        }
        self.page_mapper.translate_batch(output, scratch)?;
        if let Some(cache) = &mut self.cpu_cache {
            std::mem::swap(scratch, output);
            output.clear();
            cache.filter_batch(scratch, output);
            if prepared.is_last && self.writes_back_at_end {
                prepared.end_time = cache.write_back_all(output);
            }
            prepared.cpu_cache = Some(cache.counters);
        }
        prepared.moved_pages = self.page_mapper.moved_pages();
        prepared.warnings = self.source.warnings();
        Ok(())
    }
}

/// Runs a [`Preprocessor`] on the caller's thread, or ahead on a separate thread.
pub(super) enum BatchFeed {
    Inline(Box<Preprocessor>),
    Threaded {
        receiver: Receiver<Result<PreparedBatch, TraceError>>,
        recycle_sender: Sender<PreparedBatch>,
        thread: Option<JoinHandle<()>>,
    },
}

impl BatchFeed {
    /// Runs `preprocessor` on a new thread, which ends with the source, or at its first batch after
    /// the feed is dropped. Dropping does not join the thread, because it can be blocked on a pipe.
    pub(super) fn spawn(mut preprocessor: Preprocessor) -> Result<Self, TraceError> {
        let (sender, receiver) = mpsc::sync_channel(MAX_QUEUED_BATCHES);
        let (recycle_sender, recycle_receiver) = mpsc::channel();
        let thread = thread::Builder::new().name("trace".into()).spawn(move || {
            loop {
                let mut prepared: PreparedBatch = recycle_receiver.try_recv().unwrap_or_default();
                let result = preprocessor.prepare_batch(&mut prepared);
                let is_done = result.is_err() || prepared.is_last;
                if sender.send(result.map(|()| prepared)).is_err() || is_done {
                    return;
                }
            }
        })?;
        Ok(Self::Threaded {
            receiver,
            recycle_sender,
            thread: Some(thread),
        })
    }

    /// Blocks until the next batch is ready, and replaces `prepared` with it. A threaded feed
    /// returns an empty batch after [`RECEIVE_TIMEOUT`], and propagates a panic of its thread.
    pub(super) fn receive_batch(&mut self, prepared: &mut PreparedBatch) -> Result<(), TraceError> {
        match self {
            Self::Inline(preprocessor) => preprocessor.prepare_batch(prepared)?,
            Self::Threaded {
                receiver,
                recycle_sender,
                thread,
            } => match receiver.recv_timeout(RECEIVE_TIMEOUT) {
                Ok(next) => {
                    let used = std::mem::replace(prepared, next?);
                    // The thread has exited if this was the last batch.
                    let _ = recycle_sender.send(used);
                }
                Err(RecvTimeoutError::Timeout) => prepared.batch.clear(),
                Err(RecvTimeoutError::Disconnected) => match thread.take().map(JoinHandle::join) {
                    Some(Err(panic)) => std::panic::resume_unwind(panic),
                    _ => {
                        *prepared = PreparedBatch {
                            is_last: true,
                            ..PreparedBatch::default()
                        }
                    }
                },
            },
        }
        Ok(())
    }
}
