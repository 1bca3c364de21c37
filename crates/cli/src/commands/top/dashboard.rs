//! The widgets of `pcmdimm top`.

use std::collections::VecDeque;

use pcmdimm_controller::ModelStatistics;
use pcmdimm_controller::statistics::RequestStatistics;
use pcmdimm_device::statistics::document::{AssumedMetric, ClockSource};
use pcmdimm_device::statistics::sample::{StatisticsSample, estimate_quantile};
use pcmdimm_device::statistics::text::{mark_assumed, sum_access_energy};
use pcmdimm_units::format::{
    format_bytes, format_count, format_energy, format_lifetime, format_percent, format_time,
    format_transfer_rate,
};
use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, RenderDirection, Row, Sparkline, Table, Widget};

/// The number of intervals that a chart retains, which exceeds half the columns of a wide terminal.
const HISTORY_LEN: usize = 256;
/// The size of the output of [`Dashboard::to_text`].
const TEXT_AREA: Rect = Rect::new(0, 0, 80, 23);
/// Shown for a metric that has no value.
const NO_VALUE: &str = "-";

pub(super) struct Dashboard {
    /// The statistics of the whole run.
    total: StatisticsSample,
    /// The statistics of the last interval. Equal to `total` until the second sample.
    recent: StatisticsSample,
    /// Bytes read per second, or per interval with timing off. Newest first.
    read_history: VecDeque<u64>,
    /// The same for bytes written.
    write_history: VecDeque<u64>,
}

impl Dashboard {
    pub(super) fn new(total: StatisticsSample) -> Self {
        Self {
            recent: total.clone(),
            total,
            read_history: VecDeque::new(),
            write_history: VecDeque::new(),
        }
    }

    /// Ends the current interval. `total` is the module's cumulative statistics.
    pub(super) fn add_sample(&mut self, total: StatisticsSample) {
        self.recent = total.delta_since(&self.total);
        self.total = total;
        let requests = &self.recent.model.requests;
        for (history, bytes) in [
            (&mut self.read_history, requests.read.bytes),
            (&mut self.write_history, requests.write.bytes),
        ] {
            history.truncate(HISTORY_LEN);
            history.push_front(if self.total.is_timed {
                self.recent.to_rate_per_second(bytes)
            } else {
                bytes
            });
        }
    }

    /// Renders the dashboard as plain text, without escape sequences.
    pub(super) fn to_text(&self) -> String {
        let mut buffer = Buffer::empty(TEXT_AREA);
        self.render_body(TEXT_AREA, &mut buffer);
        let mut lines = Vec::new();
        for row in buffer.content.chunks(TEXT_AREA.width.into()) {
            let line: String = row.iter().map(|cell| cell.symbol()).collect();
            lines.push(line.trim_end().to_owned());
        }
        lines.join("\n")
    }

    /// Renders everything but the help line.
    fn render_body(&self, area: Rect, buffer: &mut Buffer) {
        let [title, requests, charts, panels, wear_map] =
            Layout::vertical([Length(1), Length(6), Fill(1), Length(7), Length(4)]).areas(area);
        let halves = Layout::horizontal([Fill(1); 2]);
        let [reads, writes] = halves.areas(charts);
        let [queues, energy] = halves.areas(panels);
        self.build_title().render(title, buffer);
        self.build_request_table().render(requests, buffer);
        self.build_chart("Read", &self.read_history, reads)
            .cyan()
            .render(reads, buffer);
        self.build_chart("Written", &self.write_history, writes)
            .magenta()
            .render(writes, buffer);
        self.build_queue_panel().render(queues, buffer);
        self.build_energy_and_wear_panel().render(energy, buffer);
        self.build_wear_map(wear_map).render(wear_map, buffer);
    }

    /// Returns `text`, which shows a time-based metric, or [`NO_VALUE`] with timing off.
    fn show_if_timed(&self, text: String) -> String {
        if self.total.is_timed {
            text
        } else {
            NO_VALUE.into()
        }
    }

    fn build_title(&self) -> Line<'_> {
        let profile = self.total.profile.as_deref().unwrap_or("module");
        let state = if !self.total.run.is_measured {
            "fast-forwarding: nothing is measured yet".to_owned()
        } else if self.total.is_timed {
            format!(
                "{} modelled, {}",
                format_time(self.total.model.elapsed_ns),
                self.describe_clock()
            )
        } else {
            "timing off".to_owned()
        };
        Line::from_iter([profile.bold(), format!("  {state}").into()])
    }

    /// Describes the guest's clock: the model's, or else its dilation and the share of deadlines
    /// that the last interval missed.
    fn describe_clock(&self) -> String {
        let emulator = &self.recent.emulator;
        if emulator.clock == Some(ClockSource::Model) {
            return "on the model's clock".to_owned();
        }
        let dilation = emulator.dilation;
        match emulator.missed_deadlines.unwrap_or(0) {
            0 => format!("dilation {dilation}"),
            missed => {
                let percent =
                    format_percent(missed as f64, emulator.deadlines.unwrap_or(missed) as f64);
                format!("dilation {dilation}, {percent} of deadlines missed")
            }
        }
    }

    fn build_request_table(&self) -> Table<'_> {
        let recent = &self.recent.model.requests;
        let total = &self.total.model.requests;
        let format_rate = |bytes| format_transfer_rate(bytes, self.recent.model.elapsed_ns);
        let rows = [
            self.build_request_row(
                "reads",
                &recent.read,
                format_rate(recent.read.bytes),
                format_bytes(total.read.bytes),
            ),
            self.build_request_row(
                "writes",
                &recent.write,
                format_rate(recent.write.bytes),
                format_bytes(total.write.bytes),
            ),
            self.build_request_row(
                "flushes",
                &recent.flush,
                NO_VALUE.into(),
                format_count(total.flush.count),
            ),
        ];
        // An interval's percentiles are the upper bounds of histogram buckets.
        let header = ["per second", "rate", "mean", "p50 ≤", "p99 ≤", "total"].map(Into::into);
        let widths = [
            Length(7),
            Fill(6),
            Fill(5),
            Fill(4),
            Fill(4),
            Fill(4),
            Fill(5),
        ];
        Table::new(rows, widths)
            .header(build_row("", header).dim())
            .block(build_border("Requests"))
    }

    /// Builds the row of one kind of request. `transfer_rate` and `total` are the text of two
    /// cells.
    fn build_request_row(
        &self,
        label: &'static str,
        recent: &RequestStatistics,
        transfer_rate: String,
        total: String,
    ) -> Row<'static> {
        let latency = &recent.latency_ns;
        let format_latency = |ns| match recent.count {
            0 => NO_VALUE.into(),
            _ => self.show_if_timed(format_time(ns)),
        };
        let cells = [
            self.show_if_timed(format_count(self.recent.to_rate_per_second(recent.count))),
            self.show_if_timed(transfer_rate),
            format_latency(latency.mean),
            format_latency(estimate_quantile(latency, 0.5)),
            format_latency(estimate_quantile(latency, 0.99)),
            total,
        ];
        build_row(label, cells)
    }

    /// Builds a throughput chart of as much of `history` as fits in `area`.
    fn build_chart(&self, title: &str, history: &VecDeque<u64>, area: Rect) -> Sparkline<'static> {
        let visible = history.iter().copied().take(get_inner_width(area));
        let peak = visible.clone().max().unwrap_or(0);
        let peak = if self.total.is_timed {
            format_transfer_rate(peak, 1e9)
        } else {
            format!("{} per interval", format_bytes(peak))
        };
        Sparkline::default()
            .data(visible)
            .direction(RenderDirection::RightToLeft)
            .block(build_border(&format!("{title}, peak {peak}")))
    }

    /// Builds the panel with the last interval's near-memory hit rate, requests in flight, credit
    /// stalls and largest latency component.
    fn build_queue_panel(&self) -> Table<'_> {
        let ModelStatistics { near, link, .. } = &self.recent.model;
        let hit_rate = match near.hits + near.misses {
            0 => NO_VALUE.to_owned(),
            access_count => format_percent(near.hits as f64, access_count as f64),
        };
        let breakdown = self.recent.latency_breakdown();
        let total_ns: f64 = breakdown.iter().map(|(_, ns)| ns).sum();
        let bottleneck = breakdown
            .into_iter()
            .filter(|&(_, ns)| ns > 0.0)
            .max_by(|(_, left_ns), (_, right_ns)| left_ns.total_cmp(right_ns))
            .map_or(NO_VALUE.into(), |(cause, ns)| {
                format!("{cause} {}", format_percent(ns, total_ns))
            });
        // Little's law.
        let mean_in_flight = total_ns / self.recent.model.elapsed_ns.max(1.0);
        let stall_rate = format_count(self.recent.to_rate_per_second(link.credit_stalls));
        let rows = [
            ("hit rate", hit_rate),
            ("in flight now", format_count(link.in_flight.into())),
            (
                "on average",
                self.show_if_timed(format!("{mean_in_flight:.2}")),
            ),
            (
                "credit stalls",
                self.show_if_timed(format!("{stall_rate}/s")),
            ),
            ("most time in", bottleneck),
        ];
        build_panel("Cache and queues", rows)
    }

    /// Builds the panel with the last interval's power (or the total access energy, with timing
    /// off), and the whole run's lifetime, wear-levelling moves and error counts.
    fn build_energy_and_wear_panel(&self) -> Table<'_> {
        let ModelStatistics {
            wear,
            errors,
            energy_pj,
            ..
        } = &self.total.model;
        let energy_row = if self.total.is_timed {
            let recent = &self.recent.model;
            // Picojoules per nanosecond are milliwatts.
            let watts = recent.energy_pj.total / recent.elapsed_ns.max(1.0) / 1e3;
            (
                "power",
                format!("{watts:.2} W, {} total", format_energy(energy_pj.total)),
            )
        } else {
            ("access energy", format_energy(sum_access_energy(energy_pj)))
        };
        let range = &wear.lifetime_range_years;
        let lifetime = wear.lifetime_years.map_or(NO_VALUE.into(), |years| {
            format_lifetime(years, range.low, range.high)
        });
        // The rows have no space for the "(assumed)" marker, so it goes in the title.
        let is_assumed = |metric| self.total.assumed.contains(&metric);
        let title = format!(
            "{} and {}",
            mark_assumed("Energy".into(), is_assumed(AssumedMetric::Energy)),
            mark_assumed("wear".into(), is_assumed(AssumedMetric::Lifetime)),
        );
        let rows = [
            energy_row,
            ("lifetime", lifetime),
            ("blocks moved", format_count(wear.moves)),
            ("corrected", format_count(errors.corrected)),
            ("uncorrectable", format_count(errors.uncorrectable)),
        ];
        build_panel(&title, rows)
    }

    /// Builds a chart in which each column shows the highest write count in one range of the media.
    fn build_wear_map(&self, area: Rect) -> Sparkline<'_> {
        let wear = &self.total.model.wear;
        let cells = &wear.map.cells;
        let column_count = get_inner_width(area);
        let heights = (0..column_count).map(|column| {
            let start = column * cells.len() / column_count;
            let end = (column + 1) * cells.len() / column_count;
            let range = cells.iter().skip(start).take((end - start).max(1));
            range
                .map(|cell| u64::from(cell.max_writes))
                .max()
                .unwrap_or(0)
        });
        let title = format!(
            "Wear across the media, up to {} writes per line",
            format_count(wear.max_writes)
        );
        Sparkline::default()
            .data(heights)
            .yellow()
            .block(build_border(&title))
    }
}

impl Widget for &Dashboard {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let [body, help] = Layout::vertical([Fill(1), Length(1)]).areas(area);
        self.render_body(body, buffer);
        Paragraph::new("q quits. Rates are per modelled second, over the last interval.")
            .dim()
            .render(help, buffer);
    }
}

/// Returns the number of columns inside the border of `area`.
fn get_inner_width(area: Rect) -> usize {
    area.width.saturating_sub(2).into()
}

fn build_border(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}

/// Builds a row of the request table, with `cells` right-aligned.
fn build_row(label: &'static str, cells: [String; 6]) -> Row<'static> {
    let cells = cells.map(|text| Line::from(text).right_aligned());
    Row::new([Line::from(label)].into_iter().chain(cells))
}

/// Builds a bordered table of labels and values.
fn build_panel(title: &str, rows: [(&'static str, String); 5]) -> Table<'static> {
    let rows = rows.map(|(label, value)| Row::new([label.dim(), value.into()]));
    Table::new(rows, [Length(13), Fill(1)]).block(build_border(title))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renders_at_any_terminal_size_with_the_title_first() {
        let mut dashboard = Dashboard::new(StatisticsSample::default());
        dashboard.add_sample(StatisticsSample::default());
        for (width, height) in [(0, 0), (1, 1), (2, 30), (6, 24), (300, 3), (300, 90)] {
            let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
            dashboard.render(buffer.area, &mut buffer);
            assert!(
                height < 24 || buffer.content[0].symbol() == "m",
                "{width} by {height}"
            );
        }
    }
}
