//! An axis whose ticks are round numbers that enclose its data.

use crate::format::Formatter;

const MAX_INTERVAL_COUNT: usize = 7;
const MAX_CATEGORY_LEN: usize = 10;

enum Scale {
    Linear(Formatter),
    Logarithmic(Formatter),
    /// The names of the values 0, 1 and so on.
    Categorical(Vec<String>),
}

pub(crate) struct Axis {
    pub title: String,
    /// In ascending order. There are at least two.
    pub ticks: Vec<f64>,
    scale: Scale,
}

impl Axis {
    /// A linear axis that encloses zero and `values`.
    pub(crate) fn from_zero(
        title: &str,
        format: Formatter,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        Self::linear(title, format, values.into_iter().chain([0.0]))
    }

    /// A linear axis that encloses `values`, in steps of 1, 2 or 5 times a power of ten.
    pub(crate) fn linear(
        title: &str,
        format: Formatter,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        let (min, max) = find_range(values);
        // Labels have three digits, so ticks closer than a hundredth would have the same label.
        let min_step = ((max - min) / 5.0).max(max.abs() / 100.0);
        let min_step = if min_step > 1e-30 { min_step } else { 1.0 };
        let decade = 10f64.powf(min_step.log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
        let step = steps
            .find(|&step| step >= min_step)
            .unwrap_or(10.0 * decade);
        let first = (min / step).floor();
        let step_count = ((max / step).ceil() - first).clamp(1.0, 10.0) as u32;
        let ticks = (0..=step_count).map(|index| (first + f64::from(index)) * step);
        Self {
            title: title.into(),
            ticks: ticks.collect(),
            scale: Scale::Linear(format),
        }
    }

    /// A logarithmic axis between the powers of ten that enclose the positive `values`.
    pub(crate) fn logarithmic(
        title: &str,
        format: Formatter,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        let (min, max) = find_range(values.into_iter().map(f64::log10));
        let first_exponent = min.floor() as i32;
        let decade_count = (max.ceil() as i32 - first_exponent).max(1) as usize;
        let step = decade_count.div_ceil(MAX_INTERVAL_COUNT);
        let exponents = (first_exponent..)
            .step_by(step)
            .take(decade_count.div_ceil(step) + 1);
        let mut ticks: Vec<_> = exponents.map(|exponent| 10f64.powi(exponent)).collect();
        if decade_count <= 2 {
            ticks = ticks
                .iter()
                .flat_map(|&tick| [tick, 2.0 * tick, 5.0 * tick])
                .collect();
            ticks.truncate(ticks.len() - 2);
        }
        Self {
            title: title.into(),
            ticks,
            scale: Scale::Logarithmic(format),
        }
    }

    /// An axis on which value `n` is `names[n]`. With many names, only some get a tick.
    pub(crate) fn categorical(title: &str, names: &[&str]) -> Self {
        let last_index = names.len().max(2) - 1;
        let step = names.len().div_ceil(MAX_INTERVAL_COUNT).max(1);
        let indices = (0..last_index).step_by(step).chain([last_index]);
        let labels = names
            .iter()
            .map(|name| name.chars().take(MAX_CATEGORY_LEN).collect());
        Self {
            title: title.into(),
            ticks: indices.map(|index| index as f64).collect(),
            scale: Scale::Categorical(labels.collect()),
        }
    }

    pub(crate) fn format_tick(&self, tick: f64) -> String {
        match &self.scale {
            Scale::Linear(format) | Scale::Logarithmic(format) => format(tick),
            Scale::Categorical(names) => names.get(tick as usize).cloned().unwrap_or_default(),
        }
    }

    /// Maps `value` to its position, from 0 at the first tick to 1 at the last.
    pub(crate) fn normalize(&self, value: f64) -> f64 {
        let transform = |value: f64| match self.scale {
            Scale::Logarithmic(_) => value.log10(),
            _ => value,
        };
        let start = transform(self.ticks[0]);
        let end = transform(self.ticks[self.ticks.len() - 1]);
        let position = (transform(value) - start) / (end - start);
        if position.is_nan() {
            0.0
        } else {
            position.clamp(0.0, 1.0)
        }
    }
}

/// The minimum and maximum of the finite `values`, or 0 and 1 if there are none.
fn find_range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let mut finite = values.into_iter().filter(|value| value.is_finite());
    finite.next().map_or((0.0, 1.0), |first| {
        finite.fold((first, first), |(min, max), value| {
            (min.min(value), max.max(value))
        })
    })
}

#[cfg(test)]
mod tests {
    use pcmdimm_units::format::format_number;

    use super::*;

    #[test]
    fn linear_ticks_are_round_and_enclose_the_data() {
        let axis = Axis::linear("", format_number, [13.0, 47.0]);
        assert_eq!(axis.ticks, [10.0, 20.0, 30.0, 40.0, 50.0]);
        assert_eq!(Axis::from_zero("", format_number, [0.0]).ticks, [0.0, 1.0]);
    }

    #[test]
    fn a_logarithmic_axis_puts_zero_at_its_start() {
        let axis = Axis::logarithmic("", format_number, [0.0, 30.0, 900.0]);
        assert_eq!(axis.normalize(100.0), 0.5);
        assert_eq!(axis.normalize(0.0), 0.0);
    }
}
