//! The `points` layout: a key belongs to the first hashed point at or after it.

use super::hash::{Identity, SLOTS};
use super::{KeyHash, Level, Member, Seed, Weight, weighted_by_name};

const SEGMENT_BITS: u32 = 6;
const SEGMENTS: u64 = 1 << SEGMENT_BITS;
/// Up to here the points fit a core's cache, and searching them is as quick as the table.
const MAX_WITHOUT_TABLE: usize = 1 << 15;

pub(super) struct Points {
    /// Sorted by position, then by name.
    points: Vec<Point>,
    /// For each value of a hash's top bits, the first point that is not before it.
    starts: Vec<u32>,
    start_shift: u32,
    /// Caches the member that owns each slot.
    owners: Option<Box<[u16]>>,
    /// How many points each member has.
    counts: Vec<u64>,
}

struct Point {
    position: u64,
    /// Which of its member's points this is. A lower weight drops the highest.
    ordinal: u32,
    member: u16,
}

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

impl Points {
    pub(super) fn new(seed: &Seed, members: &[Member], vnodes: u32) -> Self {
        let counts: Vec<_> = members.iter().map(|member| count(member.weight, vnodes)).collect();
        let mut points = Vec::with_capacity(counts.iter().sum::<u64>() as usize);
        for (index, member) in weighted_by_name(members) {
            let identity = seed.identity(&member.name);
            points.extend((0..counts[usize::from(index)]).map(|ordinal| Point {
                position: position(&identity, ordinal),
                ordinal: ordinal as u32,
                member: index,
            }));
        }
        points.sort_by_key(|point| point.position);

        let buckets = points.len().next_power_of_two().max(2);
        let start_shift = u64::BITS - buckets.ilog2();
        let mut next = 0;
        let start = |bucket: u64| {
            while points.get(next).is_some_and(|point| point.position >> start_shift < bucket) {
                next += 1;
            }
            next as u32
        };
        let starts = (0..buckets as u64).map(start).collect();
        let mut ring = Self { points, starts, start_shift, owners: None, counts };
        if ring.len() > MAX_WITHOUT_TABLE {
            let mut owners = Vec::with_capacity(SLOTS as usize);
            for (end, member) in ring.arcs() {
                owners.resize(end as usize, member);
            }
            ring.owners = Some(owners.into());
        }
        ring
    }

    pub(super) fn len(&self) -> usize {
        self.points.len()
    }

    #[inline]
    pub(super) fn owner(&self, hash: KeyHash) -> Option<usize> {
        match &self.owners {
            Some(owners) => Some(owners[hash.slot() as usize].into()),
            None => self.clockwise(hash).next().map(|point| point.member.into()),
        }
    }

    pub(super) fn walk(&self, hash: KeyHash, level: impl Fn(usize) -> Level) -> Option<usize> {
        let in_force = |point: &&Point| {
            let member = usize::from(point.member);
            u64::from(point.ordinal) < level(member).of(self.counts[member])
        };
        // Without this a pool that is all down would cost a lap of millions of points.
        let usable = |member: usize| self.counts[member] > 0 && level(member) > Level::NONE;
        if !(0..self.counts.len()).any(usable) {
            return None;
        }
        self.clockwise(hash).find(in_force).map(|point| point.member.into())
    }

    pub(super) fn preference(&self, hash: KeyHash) -> Vec<usize> {
        let mut seen = vec![false; self.counts.len()];
        self.clockwise(hash)
            .map(|point| usize::from(point.member))
            .filter(|&member| !std::mem::replace(&mut seen[member], true))
            .take(self.counts.iter().filter(|&&count| count > 0).count())
            .collect()
    }

    pub(super) fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.counts.len()];
        let mut start = 0;
        for (end, member) in self.arcs() {
            shares[usize::from(member)] += f64::from(end - start) / f64::from(SLOTS);
            start = end;
        }
        shares
    }

    /// Where a key's preference list can change.
    pub(super) fn boundaries(&self) -> impl Iterator<Item = KeyHash> {
        self.arcs().filter(|&(end, _)| end < SLOTS).map(|(end, _)| KeyHash::start_of(end))
    }

    /// Consecutive runs of slots from 0, each as the slot after its last, and its owner.
    fn arcs(&self) -> impl Iterator<Item = (u32, u16)> {
        let arcs =
            self.points.iter().map(|point| (KeyHash(point.position).slot() + 1, point.member));
        arcs.chain(self.points.first().map(|first| (SLOTS, first.member)))
    }

    /// Every point once, from the first at or after the slot of `hash`.
    #[inline]
    fn clockwise(&self, hash: KeyHash) -> impl Iterator<Item = &Point> {
        let position = KeyHash::start_of(hash.slot()).0;
        let mut first = self.starts[(position >> self.start_shift) as usize] as usize;
        while self.points.get(first).is_some_and(|point| point.position < position) {
            first += 1;
        }
        let (before, after) = self.points.split_at(first);
        after.iter().chain(before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(name: &str) -> Member {
        Member { name: name.into(), weight: Weight::new(1.0).unwrap() }
    }

    #[test]
    fn a_lap_puts_one_point_in_each_segment() {
        let identity = Seed::default().identity("a");
        for lap in [0..64, 64..128] {
            let mut segments: Vec<_> = lap.map(|i| position(&identity, i) >> 58).collect();
            segments.sort_unstable();
            assert_eq!(segments, (0..64).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_key_on_a_point_belongs_to_it_and_the_ring_wraps() {
        let ring = Points::new(&Seed::default(), &["a", "b", "c"].map(member), 5);
        for (i, point) in ring.points.iter().enumerate() {
            let next = &ring.points[(i + 1) % ring.len()];
            assert_eq!(ring.owner(KeyHash(point.position)), Some(point.member.into()));
            assert_eq!(
                ring.owner(KeyHash::start_of(KeyHash(point.position).slot() + 1)),
                Some(next.member.into())
            );
        }
    }

    #[test]
    fn the_table_holds_what_a_walk_finds() {
        let ring = Points::new(&Seed::default(), &["a", "b", "c"].map(member), 20_000);
        assert!(ring.owners.is_some());
        for hash in (0..SLOTS).map(|slot| KeyHash(KeyHash::start_of(slot + 1).0.wrapping_sub(1))) {
            assert_eq!(ring.owner(hash), ring.walk(hash, |_| Level::FULL));
        }
    }
}
