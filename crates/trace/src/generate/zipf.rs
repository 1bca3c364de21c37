//! Zipf's distribution by rejection-inversion (Hörmann and Derflinger, 1996), in constant memory.
//!
//! The arithmetic is `libm`'s, not the platform's, so that a seed gives the same ranks anywhere.

use libm::{exp, expm1, log, log1p};

/// Samples rank `k` of `1..=count` with a probability proportional to `k^-skew`.
#[derive(Clone, Debug)]
pub(super) struct ZipfDistribution {
    count: f64,
    skew: f64,
    /// The range of the weight integral that is sampled uniformly.
    low: f64,
    high: f64,
    /// A draw at most this far below its rank is accepted without the exact test.
    squeeze: f64,
}

impl ZipfDistribution {
    pub(super) fn new(count: u64, skew: f64) -> Self {
        let mut zipf = Self {
            count: count as f64,
            skew,
            low: 0.0,
            high: 0.0,
            squeeze: 0.0,
        };
        zipf.low = zipf.weight_integral(1.5) - 1.0;
        zipf.high = zipf.weight_integral(zipf.count + 0.5);
        zipf.squeeze =
            2.0 - zipf.inverse_weight_integral(zipf.weight_integral(2.5) - zipf.get_weight(2.0));
        zipf
    }

    /// Returns a random rank, counted from 0.
    pub(super) fn sample_rank(&self, rng: &mut fastrand::Rng) -> u64 {
        loop {
            let area = self.low + rng.f64() * (self.high - self.low);
            let x = self.inverse_weight_integral(area);
            let rank = x.round().max(1.0).min(self.count);
            if rank - x <= self.squeeze
                || area >= self.weight_integral(rank + 0.5) - self.get_weight(rank)
            {
                return rank as u64 - 1;
            }
        }
    }

    /// Returns `x^-skew`, the unnormalized probability of rank `x`.
    fn get_weight(&self, x: f64) -> f64 {
        exp(-self.skew * log(x))
    }

    /// The integral of the weight from 1 to `x`.
    fn weight_integral(&self, x: f64) -> f64 {
        let power = 1.0 - self.skew;
        if power == 0.0 {
            log(x)
        } else {
            expm1(power * log(x)) / power
        }
    }

    /// Returns the `x` for which `weight_integral(x)` equals `area`.
    fn inverse_weight_integral(&self, area: f64) -> f64 {
        let power = 1.0 - self.skew;
        exp(if power == 0.0 {
            area
        } else {
            log1p((power * area).max(-1.0)) / power
        })
    }
}
