//! An SVG plot of lines and dots on two axes.

use maud::{Html, html};

use super::Axis;
use crate::html::get_color_class;

const WIDTH: f64 = 540.0;
const HEIGHT: f64 = 270.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 28.0;
const BOTTOM: f64 = HEIGHT - 42.0;
const MAX_NAMES_PER_LABEL: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub(crate) fn new(x: f64, y: f64) -> Self {
        Self { x, y }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LineStyle {
    Solid,
    Dashed,
}

/// The names of the dots near `position`, which is in pixels.
struct Label {
    position: Point,
    names: Vec<String>,
}

pub(crate) struct Plot {
    x_axis: Axis,
    y_axis: Axis,
    marks: Vec<Html>,
    labels: Vec<Label>,
}

impl Plot {
    pub(crate) fn new(x_axis: Axis, y_axis: Axis) -> Self {
        Self {
            x_axis,
            y_axis,
            marks: Vec::new(),
            labels: Vec::new(),
        }
    }

    /// Adds a line through `points`, in the color of `series`.
    pub(crate) fn add_line(
        &mut self,
        series: usize,
        style: LineStyle,
        tooltip: &str,
        points: &[Point],
    ) {
        let pixels = points.iter().map(|&point| self.to_pixels(point));
        let coordinates: Vec<_> = pixels.map(|Point { x, y }| format!("{x},{y}")).collect();
        self.marks.push(html! {
            polyline.line.(get_color_class(series)).dashed[style == LineStyle::Dashed]
                points=(coordinates.join(" ")) { title { (tooltip) } }
        });
    }

    /// Adds a dot at `point` in the color of `series`. With a `name`, the dot is larger and
    /// labeled, and nearby dots share one label.
    pub(crate) fn add_dot(
        &mut self,
        series: usize,
        name: Option<String>,
        tooltip: &str,
        point: Point,
    ) {
        let position = self.to_pixels(point);
        let radius = if name.is_some() { 5.0 } else { 3.5 };
        self.marks.push(html! {
            circle class=(get_color_class(series)) cx=(position.x) cy=(position.y) r=(radius) {
                title { (tooltip) }
            }
        });
        let Some(name) = name else { return };
        let is_near = |other: Point| {
            (other.x - position.x).abs() < 20.0 && (other.y - position.y).abs() < 12.0
        };
        match self.labels.iter_mut().find(|label| is_near(label.position)) {
            Some(label) => label.names.push(name),
            None => self.labels.push(Label {
                position,
                names: vec![name],
            }),
        }
    }

    pub(crate) fn render(&self) -> Html {
        html! {
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img"
                aria-label={ (self.y_axis.title) " against " (self.x_axis.title) } {
                @for &tick in &self.x_axis.ticks {
                    @let x = self.to_pixels(Point::new(tick, 0.0)).x;
                    path.grid d=(format!("M{x} {TOP}V{BOTTOM}")) {}
                    text x=(x) y=(BOTTOM + 17.0) text-anchor="middle" { (self.x_axis.format_tick(tick)) }
                }
                @for &tick in &self.y_axis.ticks {
                    @let y = self.to_pixels(Point::new(0.0, tick)).y;
                    path.grid d=(format!("M{LEFT} {y}H{RIGHT}")) {}
                    text x=(LEFT - 7.0) y=(y) dy="4" text-anchor="end" { (self.y_axis.format_tick(tick)) }
                }
                text x=((LEFT + RIGHT) / 2.0) y=(HEIGHT - 5.0) text-anchor="middle" { (self.x_axis.title) }
                text x="1" y="13" { (self.y_axis.title) }
                @for mark in &self.marks { (mark) }
                @for Label { position, names } in &self.labels {
                    text.mark x=(position.x) y=(position.y) dx="5" dy="-6" {
                        (names[..names.len().min(MAX_NAMES_PER_LABEL)].join(", "))
                        @if names.len() > MAX_NAMES_PER_LABEL { "…" }
                    }
                }
            }
        }
    }

    /// Converts axis values to SVG coordinates, rounded to a tenth of a pixel.
    fn to_pixels(&self, point: Point) -> Point {
        let round = |pixels: f64| (10.0 * pixels).round() / 10.0;
        Point {
            x: round(LEFT + self.x_axis.normalize(point.x) * (RIGHT - LEFT)),
            y: round(BOTTOM - self.y_axis.normalize(point.y) * (BOTTOM - TOP)),
        }
    }
}
