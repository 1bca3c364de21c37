//! The interface through which a replay drives a module.

use std::ops::Range;

use pcmdimm_controller::{Completion, Controller, Region, Request, RequestId, SubmitError};
use pcmdimm_device::Device;
use pcmdimm_media::Storage;
use pcmdimm_units::Time;

/// A module in virtual time. The methods have the semantics of those of [`Controller`].
pub trait ReplayTarget {
    /// Submits `request` at time `now`.
    fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError>;

    /// Advances to the next completion or free credit. Returns false if none is pending.
    fn wait(&mut self) -> bool;

    /// Like [`wait`](Self::wait), but stops at `limit`. The default always advances to `limit`,
    /// which makes a multiprogrammed replay inexact.
    fn wait_until(&mut self, limit: Time) {
        self.advance(limit);
    }

    /// Hints that a request for `address` follows soon. It does not affect any result.
    fn prefetch_line_state(&self, _address: u64) {}

    /// Processes all events up to `now`.
    fn advance(&mut self, now: Time);

    /// Removes and returns the next completion, if there is one.
    fn take_completion(&mut self) -> Option<Completion>;

    /// Returns the module's virtual time.
    fn now(&self) -> Time;

    /// Returns the addresses of `region`.
    fn region_range(&self, region: Region) -> Range<u64>;

    /// Advances until no earlier request can delay a later one. The default only calls `wait` until
    /// it returns false, so a target with background work must override it.
    fn run_until_quiescent(&mut self) {
        while self.wait() {}
    }

    /// Resets the statistics.
    fn reset_statistics(&mut self);
}

impl<S: Storage> ReplayTarget for Controller<S> {
    #[inline(always)]
    fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError> {
        Controller::submit(self, now, request)
    }

    #[inline(always)]
    fn wait(&mut self) -> bool {
        Controller::wait(self)
    }

    fn wait_until(&mut self, limit: Time) {
        Controller::wait_until(self, limit);
    }

    #[inline(always)]
    fn prefetch_line_state(&self, address: u64) {
        Controller::prefetch_line_state(self, address);
    }

    #[inline(always)]
    fn advance(&mut self, now: Time) {
        Controller::advance(self, now);
    }

    #[inline(always)]
    fn take_completion(&mut self) -> Option<Completion> {
        Controller::take_completion(self)
    }

    #[inline(always)]
    fn now(&self) -> Time {
        Controller::now(self)
    }

    fn region_range(&self, region: Region) -> Range<u64> {
        Controller::region_range(self, region)
    }

    fn run_until_quiescent(&mut self) {
        Controller::run_until_quiescent(self);
    }

    fn reset_statistics(&mut self) {
        Controller::reset_statistics(self);
    }
}

impl ReplayTarget for Device {
    #[inline(always)]
    fn submit(&mut self, now: Time, request: Request<'_>) -> Result<RequestId, SubmitError> {
        Device::submit(self, now, request)
    }

    #[inline(always)]
    fn wait(&mut self) -> bool {
        Device::wait(self)
    }

    fn wait_until(&mut self, limit: Time) {
        Device::wait_until(self, limit);
    }

    #[inline(always)]
    fn prefetch_line_state(&self, address: u64) {
        Device::prefetch_line_state(self, address);
    }

    #[inline(always)]
    fn advance(&mut self, now: Time) {
        Device::advance(self, now);
    }

    #[inline(always)]
    fn take_completion(&mut self) -> Option<Completion> {
        Device::take_completion(self)
    }

    #[inline(always)]
    fn now(&self) -> Time {
        Device::now(self)
    }

    fn region_range(&self, region: Region) -> Range<u64> {
        Device::region_range(self, region)
    }

    fn run_until_quiescent(&mut self) {
        Device::run_until_quiescent(self);
    }

    fn reset_statistics(&mut self) {
        Device::reset_statistics(self);
    }
}
