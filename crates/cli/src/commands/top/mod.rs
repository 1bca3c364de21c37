//! `pcmdimm top`: a live dashboard of a running module.

mod dashboard;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use pcmdimm_device::statistics::sample::StatisticsSample;
use pcmdimm_device::statistics::stored::StoredStatistics;
use pcmdimm_engine::control::{ControlClient, ControlCommand, ControlError};
use pcmdimm_units::Time;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use crate::args::control::ControlTarget;
use crate::signals::list_termination_signals;
use dashboard::Dashboard;

/// The maximum delay between a termination signal and the exit.
const SIGNAL_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Monitor a running module: throughput, latency, hit rate, queues, energy and wear
///
/// Rates and latencies cover the last interval, in modelled time.
#[derive(clap::Args)]
pub(super) struct TopArgs {
    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,

    /// Print one interval as plain text and exit; this is the default if the output is not a
    /// terminal
    #[arg(long)]
    once: bool,

    #[command(flatten)]
    target: ControlTarget,
}

fn parse_interval(text: &str) -> anyhow::Result<Duration> {
    let interval = Duration::from(text.parse::<Time>()?);
    ensure!(
        interval >= Duration::from_millis(50),
        "expected 50ms or more"
    );
    Ok(interval)
}

pub(super) fn run(args: TopArgs) -> anyhow::Result<ExitCode> {
    let client = args.target.create_client()?;
    let mut dashboard = Dashboard::new(fetch_sample(&client)?);
    if args.once || !io::stdout().is_terminal() {
        std::thread::sleep(args.interval);
        dashboard.add_sample(fetch_sample(&client)?);
        outln!("{}", dashboard.to_text())?;
        return Ok(ExitCode::SUCCESS);
    }

    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in list_termination_signals() {
        signal_hook::flag::register(signal, Arc::clone(&is_interrupted))?;
    }
    let mut terminal = ratatui::try_init().context("cannot initialize the terminal; use --once")?;
    let result = run_event_loop(
        &mut terminal,
        &mut dashboard,
        &client,
        args.interval,
        &is_interrupted,
    );
    // This fails if the terminal has been closed, and then there is nothing to restore.
    let _ = ratatui::try_restore();
    if let Err(error) = result {
        let Some(ControlError::Unreachable(_) | ControlError::Rejected(_)) = error.downcast_ref()
        else {
            return Err(error);
        };
        outln!("{}\nThe module has stopped.", dashboard.to_text())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Requests the module's cumulative statistics over the control socket of `client`.
fn fetch_sample(client: &ControlClient) -> anyhow::Result<StatisticsSample> {
    StoredStatistics::from_json(client.send_command(&ControlCommand::Statistics)?.json)
        .map(|stored| stored.document.into())
        .context("cannot read the module's statistics; use the pcmdimm executable that started it")
}

/// Redraws `dashboard` with a new sample every `interval`, until a quit key or a signal.
fn run_event_loop(
    terminal: &mut DefaultTerminal,
    dashboard: &mut Dashboard,
    client: &ControlClient,
    interval: Duration,
    is_interrupted: &AtomicBool,
) -> anyhow::Result<()> {
    let mut next_update = Instant::now() + interval;
    while !is_interrupted.load(Ordering::Relaxed) {
        terminal.draw(|frame| frame.render_widget(&*dashboard, frame.area()))?;
        let timeout = next_update.saturating_duration_since(Instant::now());
        if event::poll(timeout.min(SIGNAL_POLL_INTERVAL))? && is_quit_key(&event::read()?) {
            break;
        }
        if Instant::now() >= next_update {
            dashboard.add_sample(fetch_sample(client)?);
            next_update = Instant::now() + interval;
        }
    }
    Ok(())
}

fn is_quit_key(event: &Event) -> bool {
    let Event::Key(key) = event else { return false };
    matches!(
        (key.code, key.modifiers),
        (KeyCode::Char('q' | 'Q') | KeyCode::Esc, _) | (KeyCode::Char('c'), KeyModifiers::CONTROL)
    )
}
