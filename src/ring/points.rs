//! The `points` layout: where each upstream's hashed points lie.

use super::circle::Point;
use super::hash::Identity;
use super::{Member, Seed, Weight, weighted_by_name};

const SEGMENT_BITS: u32 = 6;
const SEGMENTS: u64 = 1 << SEGMENT_BITS;

/// Rounds up, so that any weight above 0 has a point.
pub(super) fn count(weight: Weight, vnodes: u32) -> u64 {
    (weight.millionths() * u64::from(vnodes)).div_ceil(Weight::UNIT)
}

/// Each lap of 64 points puts one in every segment. Taking them in bit-reversed order keeps a
/// part of a lap spread around the circle too.
fn position(identity: &Identity, ordinal: u64) -> u64 {
    let step = ordinal % SEGMENTS;
    let first_segment = identity.draw(ordinal - step) % SEGMENTS;
    let segment = (first_segment + (step.reverse_bits() >> (64 - SEGMENT_BITS))) % SEGMENTS;
    (segment << (64 - SEGMENT_BITS)) | (identity.draw(ordinal) >> SEGMENT_BITS)
}

/// In the order that breaks ties.
pub(super) fn place(seed: &Seed, members: &[Member], counts: &[u64]) -> Vec<Point> {
    let points = weighted_by_name(members).into_iter().flat_map(|(index, member)| {
        let identity = seed.identity(&member.name);
        let ordinals = 0..counts[usize::from(index)];
        Point::series(index, ordinals.map(move |ordinal| position(&identity, ordinal)))
    });
    points.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lap_puts_one_point_in_each_segment() {
        let identity = Seed::default().identity("a");
        for lap in [0..64, 64..128] {
            let mut segments: Vec<_> = lap.map(|i| position(&identity, i) >> 58).collect();
            segments.sort_unstable();
            assert_eq!(segments, (0..64).collect::<Vec<_>>());
        }
    }
}
