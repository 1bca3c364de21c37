//! Charts, as static SVG and CSS.

mod axis;
mod bars;
mod plot;

pub(crate) use axis::Axis;
pub(crate) use bars::{Bar, render_stacked_bars};
pub(crate) use plot::{LineStyle, Plot, Point};
