//! The trait through which the engine polls a source of requests.

use std::any::Any;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use pcmdimm_device::Completion;

use crate::DevicePort;

/// The result of [`Interface::poll`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PollOutcome {
    /// The interface had no work.
    Idle,
    /// The interface made progress, so more work is likely to follow.
    Busy,
}

/// A source of requests, such as a set of virtqueues.
///
/// Every method runs on the engine's thread, and none may block.
pub trait Interface: Any + Send {
    /// Submits a bounded number of the requests that have arrived.
    ///
    /// The interface must retry a request that is rejected with
    /// [`SubmitError::Busy`](pcmdimm_device::SubmitError::Busy), and is polled after each device
    /// event until it succeeds. A poll also follows each batch of completions, and should notify
    /// the guest of them.
    fn poll(&mut self, port: &mut DevicePort<'_>) -> PollOutcome;

    /// Handles the completion of one of this interface's requests, which has its original tag.
    fn complete_request(&mut self, completion: Completion, port: &mut DevicePort<'_>);

    /// Enables notifications on the wake descriptors, then checks for work once more.
    ///
    /// Returns false if [`poll`](Self::poll) has work, in which case the engine does not sleep.
    /// [`resume_after_sleep`](Self::resume_after_sleep) is called in both cases.
    fn prepare_to_sleep(&mut self) -> bool;

    /// Adds the descriptors that end the engine's sleep by becoming readable.
    fn collect_wake_fds<'a>(&'a self, descriptors: &mut Vec<BorrowedFd<'a>>);

    /// Disables notifications, and drains the wake descriptors without blocking.
    fn resume_after_sleep(&mut self);

    /// Allows later polls to take requests from `queue`, or from all queues if it is `None`.
    /// Returns whether those queues have any requests.
    ///
    /// While [`DevicePort::awaits_doorbells`] is true, an interface takes no request before this
    /// call.
    fn ring_doorbell(&mut self, _queue: Option<u8>) -> bool {
        false
    }

    /// Whether a request is waiting for [`ring_doorbell`](Self::ring_doorbell).
    fn has_unannounced_requests(&mut self) -> bool {
        false
    }

    /// Returns, in order, the guest-physical ranges into which
    /// [`complete_request`](Self::complete_request) will copy the data of `completion`.
    fn list_dma_targets(&mut self, _completion: &Completion) -> Vec<Range<u64>> {
        Vec::new()
    }
}
