//! The `even` layout: weighted rendezvous hashing for each of 2^20 equally spaced vnodes.

use std::hint::select_unpredictable;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::arrival::{Arrival, TIME_BITS, time_of};
use super::hash::{SLOT_BITS, SLOTS};
use super::permutation::Permutation;
use super::{KeyHash, Level, Member, Seed, weighted_by_name};

/// Up to this many upstreams a scan is quick, so the table fills as keys arrive. Many small
/// pools then start at once, and take no memory until they are used.
const MAX_FILLED_LAZILY: usize = 16;
const UNCLAIMED: u16 = u16::MAX;

pub(super) struct Even {
    /// Sorted by name, so that the first of several equal arrivals wins.
    contenders: Vec<Contender>,
    /// One more than the member that wins each vnode at full weights, or 0 if not yet known.
    /// Made on first use, because with huge pages even an untouched table is resident.
    owners: OnceLock<Box<[AtomicU16]>>,
}

struct Contender {
    permutation: Permutation,
    member: u16,
    weight: u64,
}

impl Contender {
    #[inline]
    fn arrival(&self, vnode: u32) -> Arrival {
        Arrival { time: time_of(self.permutation.rank_of(vnode)), weight: self.weight }
    }

    /// How many vnodes it reaches within `units` of time, in a pool of weight `total`.
    fn ranks_by(&self, units: u64, total: u64) -> u32 {
        let horizon = ((units << TIME_BITS) * self.weight).div_ceil(total);
        // A binary search, one bit of the count at a time.
        (0..=SLOT_BITS).rev().fold(0, |count, bit| {
            let more = count | 1 << bit;
            if more <= SLOTS && time_of(more - 1) < horizon { more } else { count }
        })
    }
}

impl Even {
    pub(super) fn new(seed: &Seed, members: &[Member]) -> Self {
        let contender = |(index, member): (u16, &Member)| Contender {
            permutation: Permutation::new(&seed.identity(&member.name)),
            member: index,
            weight: member.weight.millionths(),
        };
        let even = Self {
            contenders: weighted_by_name(members).into_iter().map(contender).collect(),
            owners: OnceLock::new(),
        };
        if even.contenders.len() > MAX_FILLED_LAZILY {
            even.fill_table();
        }
        even
    }

    #[inline]
    pub(super) fn owner(&self, hash: KeyHash) -> Option<usize> {
        self.recall(hash.slot()).or_else(|| self.learn(hash.slot()))
    }

    pub(super) fn scan(&self, hash: KeyHash, level: impl Fn(usize) -> Level) -> Option<usize> {
        self.earliest(hash.slot(), level)
    }

    pub(super) fn preference(&self, hash: KeyHash) -> Vec<usize> {
        let arrive = |contender: &Contender| (contender.arrival(hash.slot()), contender.member);
        let mut arrivals: Vec<_> = self.contenders.iter().map(arrive).collect();
        arrivals.sort_by(|a, b| a.0.compare(b.0));
        arrivals.into_iter().map(|(_, member)| member.into()).collect()
    }

    pub(super) fn shares(&self, members: usize) -> Vec<f64> {
        let mut counts = vec![0u32; members];
        for owner in (0..SLOTS).filter_map(|vnode| self.survey(vnode)) {
            counts[owner] += 1;
        }
        counts.into_iter().map(|count| f64::from(count) / f64::from(SLOTS)).collect()
    }

    #[inline]
    pub(super) fn survey(&self, vnode: u32) -> Option<usize> {
        self.recall(vnode).or_else(|| self.earliest(vnode, |_| Level::FULL))
    }

    #[inline]
    fn recall(&self, vnode: u32) -> Option<usize> {
        usize::from(self.owners.get()?[vnode as usize].load(Relaxed)).checked_sub(1)
    }

    #[cold]
    fn learn(&self, vnode: u32) -> Option<usize> {
        let member = self.earliest(vnode, |_| Level::FULL)?;
        self.remember(vnode, member as u16);
        Some(member)
    }

    fn remember(&self, vnode: u32, member: u16) {
        let owners = self.owners.get_or_init(|| bytemuck::zeroed_slice_box(SLOTS as usize));
        owners[vnode as usize].store(member + 1, Relaxed);
    }

    /// The member that reaches `vnode` first with each weight at its `level`.
    #[inline]
    fn earliest(&self, vnode: u32, level: impl Fn(usize) -> Level) -> Option<usize> {
        let (mut best, mut winner) = (Arrival::NEVER, UNCLAIMED);
        for contender in &self.contenders {
            let mut arrival = contender.arrival(vnode);
            arrival.weight = level(contender.member.into()).of(arrival.weight);
            let wins = arrival.is_before(best);
            best.time = select_unpredictable(wins, arrival.time, best.time);
            best.weight = select_unpredictable(wins, arrival.weight, best.weight);
            winner = select_unpredictable(wins, contender.member, winner);
        }
        (winner != UNCLAIMED).then_some(winner.into())
    }

    /// Lets the contenders claim vnodes one unit of time after another, then scans for those left.
    fn fill_table(&self) {
        // Each unit of time costs about one step a vnode and halves what is left to scan.
        let units = u64::from(self.contenders.len().ilog2());
        let total: u64 = self.contenders.iter().map(|contender| contender.weight).sum();
        let mut holders = vec![UNCLAIMED; SLOTS as usize];
        for unit in 0..units {
            // A claim from an earlier unit is final, and these bits fit in the cache.
            let settled: Vec<_> = holders.as_chunks().0.iter().map(claimed_bits).collect();
            for (position, contender) in (0..).zip(&self.contenders) {
                for rank in contender.ranks_by(unit, total)..contender.ranks_by(unit + 1, total) {
                    let vnode = contender.permutation.vnode_at(rank);
                    if settled[vnode as usize / 64] >> (vnode % 64) & 1 == 1 {
                        continue;
                    }
                    let arrival = Arrival { time: time_of(rank), weight: contender.weight };
                    let holder = &mut holders[vnode as usize];
                    let rival = self.contenders.get(usize::from(*holder));
                    if rival.is_none_or(|rival| arrival.is_before(rival.arrival(vnode))) {
                        *holder = position;
                    }
                }
            }
        }
        for (vnode, holder) in (0..).zip(holders) {
            match self.contenders.get(usize::from(holder)) {
                Some(contender) => self.remember(vnode, contender.member),
                None => _ = self.learn(vnode),
            }
        }
    }
}

fn claimed_bits(holders: &[u16; 64]) -> u64 {
    holders.iter().rev().fold(0, |bits, &holder| bits << 1 | u64::from(holder != UNCLAIMED))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::Weight;

    fn even(weights: impl Iterator<Item = f64>) -> Even {
        let member = |(i, weight)| Member {
            name: format!("web-{}", 40 - i),
            weight: Weight::new(weight).unwrap(),
            alias: None,
        };
        Even::new(&Seed::default(), &weights.enumerate().map(member).collect::<Vec<_>>())
    }

    #[test]
    fn the_table_holds_what_a_scan_finds() {
        let mixed = even((0..40).map(|i| f64::from(i % 4) * 0.5));
        let lopsided = even((0..17).map(|i| if i == 3 { 10_000.0 } else { 0.5 }));
        for even in [mixed, lopsided] {
            let scan = |vnode| even.earliest(vnode, |_| Level::FULL);
            assert!((0..SLOTS).all(|vnode| even.recall(vnode) == scan(vnode)));
        }
    }

    #[test]
    fn the_largest_horizon_fits() {
        let heaviest = Weight::new(10_000.0).unwrap().millionths();
        assert!((u64::from(10_000u32.ilog2()) << TIME_BITS).checked_mul(heaviest).is_some());
    }

    #[test]
    fn a_small_ring_has_no_table_until_a_key_arrives() {
        let even = even([1.0; 5].into_iter());
        even.shares(5);
        assert!(even.owners.get().is_none());
        let owner = even.owner(KeyHash(0));
        assert!(owner.is_some() && owner == even.recall(0));
    }
}
