//! When an upstream reaches a vnode: about `-log2(1 - (rank + 0.5) / 2^20) / weight`.
//!
//! Integers only, because floating-point logarithms differ between platforms in their last bit.

use std::cmp::Ordering;

use super::hash::SLOT_BITS;

/// Times have this many fractional bits, which keeps a time times a weight within 64 bits.
pub(super) const TIME_BITS: u32 = 26;
const SEGMENT_BITS: u32 = 10;
const SEGMENTS: usize = 1 << SEGMENT_BITS;
const WITHIN_BITS: u32 = SLOT_BITS - SEGMENT_BITS;

/// `-log2(1 - i / 1024)`, to interpolate between. The curve ends in infinity; 13 in its place
/// gives the last segment the right mean, so very unequal weights still get their shares.
static KNOTS: [u32; SEGMENTS + 1] = {
    let mut knots = [13 << TIME_BITS; SEGMENTS + 1];
    let mut i = 0;
    while i < SEGMENTS {
        knots[i] = (SEGMENT_BITS << TIME_BITS) - log2(SEGMENTS - i);
        i += 1;
    }
    knots
};

/// Rounds down. Squaring a number doubles its logarithm, which shifts out one bit at a time.
const fn log2(n: usize) -> u32 {
    const POINT: u32 = 62;
    let mut log = n.ilog2();
    let mut x = (n as u128) << (POINT - log);
    let mut bits = 0;
    while bits < TIME_BITS {
        x = (x * x) >> POINT;
        let carry = x >> (POINT + 1);
        x >>= carry;
        log = (log << 1) | carry as u32;
        bits += 1;
    }
    log
}

/// The arrival time at weight 1. It grows strictly with `rank`.
#[inline]
pub(super) fn time_of(rank: u32) -> u64 {
    let segment = (rank >> WITHIN_BITS) as usize % SEGMENTS;
    let half_steps = u64::from(rank % (1 << WITHIN_BITS)) * 2 + 1;
    let (low, high) = (u64::from(KNOTS[segment]), u64::from(KNOTS[segment + 1]));
    low + (((high - low) * half_steps) >> (WITHIN_BITS + 1))
}

/// The fraction `time / weight`, left undivided so that scaling all weights alike moves no key.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) time: u64,
    pub(super) weight: u64,
}

impl Arrival {
    /// Later than any arrival that has weight, and no later than one that has none.
    pub(super) const NEVER: Self = Self { time: 1, weight: 0 };

    #[inline]
    pub(super) fn compare(self, other: Self) -> Ordering {
        (self.time * other.weight).cmp(&(other.time * self.weight))
    }

    #[inline]
    pub(super) fn is_before(self, other: Self) -> bool {
        self.compare(other).is_lt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::Weight;
    use crate::ring::hash::SLOTS;

    #[test]
    fn knots_are_the_logarithm_rounded_down() {
        for n in 1..=SEGMENTS {
            assert_eq!(log2(n), ((n as f64).log2() * 2f64.powi(26)) as u32, "{n}");
        }
    }

    #[test]
    fn time_grows_strictly_and_has_the_mean_of_the_true_curve() {
        assert!(time_of(0) > 0);
        assert!((1..SLOTS).all(|rank| time_of(rank) > time_of(rank - 1)));
        let mean = (0..SLOTS).map(time_of).sum::<u64>() as f64 / 2f64.powi(46);
        assert!((mean / std::f64::consts::LOG2_E - 1.0).abs() < 2e-4, "{mean}");
    }

    #[test]
    fn the_largest_product_fits() {
        let heaviest = Weight::new(10_000.0).unwrap().millionths();
        assert!(time_of(SLOTS - 1).checked_mul(heaviest).is_some());
    }
}
