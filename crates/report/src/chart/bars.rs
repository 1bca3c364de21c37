//! Horizontal stacked bars.

use maud::{Html, html};

use crate::format::{Formatter, format_share};
use crate::html::{get_color_class, render_legend};

pub(crate) struct Bar {
    pub name: String,
    /// Each segment's name and value.
    pub segments: Vec<(&'static str, f64)>,
}

impl Bar {
    fn sum_segments(&self) -> f64 {
        self.segments.iter().map(|(_, value)| value).sum()
    }

    /// Iterates over the name and value of each segment whose value is positive.
    fn list_visible_segments(&self) -> impl Iterator<Item = (&'static str, f64)> {
        self.segments
            .iter()
            .copied()
            .filter(|&(_, value)| value > 0.0)
    }
}

/// Renders `bars` on one scale, and a legend of their segments. The segments' colors start after
/// those that identify the bars' runs elsewhere on the page.
pub(crate) fn render_stacked_bars(bars: &[Bar], format: Formatter) -> Html {
    let max_total = bars
        .iter()
        .map(Bar::sum_segments)
        .fold(f64::MIN_POSITIVE, f64::max);
    let mut names = Vec::new();
    for (name, _) in bars.iter().flat_map(Bar::list_visible_segments) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let get_series = |name| bars.len() + names.iter().take_while(|&&known| known != name).count();
    html! {
        @for bar in bars {
            @let total = bar.sum_segments();
            div.bar-label { span { (bar.name) } b { (format(total)) } }
            div.bar style=(format!("width:{:.2}%", 100.0 * total / max_total)) {
                @for (name, value) in bar.list_visible_segments() {
                    i class=(get_color_class(get_series(name)))
                        style=(format!("width:{:.2}%", 100.0 * value / total))
                        title={ (name) ": " (format(value)) " (" (format_share(value / total)) ")" } {}
                }
            }
        }
        (render_legend(names.iter().map(|&name| (get_series(name), name))))
    }
}
