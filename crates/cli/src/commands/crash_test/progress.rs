//! Prints the progress of a crash test on standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use pcmdimm_crash::FailureReport;
use pcmdimm_crash::crash_test::{CallerError, CrashTestEvent, CrashTestObserver, SavedRecording};
use pcmdimm_guest::pmem::PmemMode;
use pcmdimm_units::format::format_count_of;

use super::interruption::{ImageCounts, InterruptHandler};
use super::report::ResultPrinter;
use crate::args::machine::print_namespace_notice;
use crate::progress::create_progress_bar;

/// The interval between progress lines if standard error is not a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct ConsoleObserver<'a> {
    printer: &'a ResultPrinter<'a>,
    interrupt_handler: &'a Arc<InterruptHandler>,
    /// The totals of the rounds before the current one.
    earlier_counts: ImageCounts,
    requested_pmem_mode: Option<PmemMode>,
    /// Hidden between rounds.
    bar: ProgressBar,
    last_logged_at: Instant,
}

impl<'a> ConsoleObserver<'a> {
    pub(super) fn new(
        printer: &'a ResultPrinter<'a>,
        interrupt_handler: &'a Arc<InterruptHandler>,
        requested_pmem_mode: Option<PmemMode>,
    ) -> Self {
        Self {
            printer,
            interrupt_handler,
            earlier_counts: ImageCounts::default(),
            requested_pmem_mode,
            bar: ProgressBar::hidden(),
            last_logged_at: Instant::now(),
        }
    }

    /// Advances the display by one image. The counts are those of the current round. It also
    /// updates the totals that an interrupt prints and, without a terminal, logs a line every
    /// `LOG_INTERVAL`.
    fn record_checked_image(
        &mut self,
        checked_count: usize,
        failed_count: usize,
        image_count: usize,
    ) {
        self.interrupt_handler.set_counts(ImageCounts {
            checked: self.earlier_counts.checked + checked_count,
            failed: self.earlier_counts.failed + failed_count,
        });
        self.bar
            .set_message(format!("{checked_count} checked, {failed_count} failed"));
        self.bar.inc(1);
        if !io::stderr().is_terminal() && self.last_logged_at.elapsed() >= LOG_INTERVAL {
            errln!(
                "pcmdimm: {checked_count} of {image_count} images checked, {failed_count} failed"
            );
            self.last_logged_at = Instant::now();
        }
    }
}

impl CrashTestObserver for ConsoleObserver<'_> {
    fn on_event(&mut self, event: CrashTestEvent<'_>) {
        match event {
            CrashTestEvent::ImageCreated(path) => errln!(
                "pcmdimm: created {}, which stays blank: a crash test never modifies it",
                path.display()
            ),
            CrashTestEvent::RecordingStarted(namespace) => {
                print_namespace_notice(namespace, self.requested_pmem_mode)
            }
            CrashTestEvent::WaitingForRecording => {
                errln!("pcmdimm: waiting for another shard's recording")
            }
            CrashTestEvent::RoundStarted { image_count } => {
                self.earlier_counts = self.interrupt_handler.counts();
                self.bar = create_progress_bar(Some(image_count as u64));
                self.last_logged_at = Instant::now();
            }
            CrashTestEvent::ImageChecked {
                checked_count,
                image_count,
                failed_count,
            } => self.record_checked_image(checked_count, failed_count, image_count),
            CrashTestEvent::RoundFinished => self.bar = ProgressBar::hidden(),
            CrashTestEvent::Throughput {
                image_count,
                elapsed,
                host_run_count,
                guest_run_count,
            } => {
                let seconds = elapsed.as_secs_f64();
                errln!(
                    "pcmdimm: checking took {seconds:.1} s, at {:.1} images a second; the checker \
                     ran {} on the host and {} in a guest",
                    image_count as f64 / seconds,
                    format_count_of(host_run_count as u64, "time"),
                    format_count_of(guest_run_count as u64, "time"),
                );
            }
            CrashTestEvent::ImageSaved(path) => errln!(
                "pcmdimm: saved the image as {}, for `pcmdimm run --image`, and its progress file beside it",
                path.display()
            ),
            CrashTestEvent::ImageExists(path) => errln!(
                "pcmdimm: {} exists and was not overwritten; remove it to save the image again",
                path.display()
            ),
        }
    }

    fn on_failure(
        &mut self,
        failure: &FailureReport,
        recording: Option<&SavedRecording>,
    ) -> Result<(), CallerError> {
        Ok(self
            .bar
            .suspend(|| self.printer.print_failure(failure, recording))?)
    }

    fn create_output_writer(&self) -> Box<dyn Write> {
        Box::new(io::stderr())
    }

    fn install_interrupt_flag(&mut self) -> io::Result<Arc<AtomicBool>> {
        self.interrupt_handler.install()
    }
}
