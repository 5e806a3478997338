//! The `even` layout: weighted rendezvous hashing for each of 2^20 equally spaced vnodes.

use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::arrival::{Arrival, TIME_BITS, time_of};
use super::hash::SLOTS;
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
    owners: Box<[AtomicU16]>,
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
            owners: bytemuck::zeroed_slice_box(SLOTS as usize),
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
        usize::from(self.owners[vnode as usize].load(Relaxed)).checked_sub(1)
    }

    #[cold]
    fn learn(&self, vnode: u32) -> Option<usize> {
        let member = self.earliest(vnode, |_| Level::FULL)?;
        self.remember(vnode, member as u16);
        Some(member)
    }

    fn remember(&self, vnode: u32, member: u16) {
        self.owners[vnode as usize].store(member + 1, Relaxed);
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

    /// Lets every contender claim vnodes up to one point in time, then scans for those left.
    fn fill_table(&self) {
        // Each unit of time costs about one step a vnode and halves what is left to scan.
        let units = self.contenders.len().ilog2().saturating_sub(2);
        let total: u64 = self.contenders.iter().map(|contender| contender.weight).sum();
        let mut table = vec![UNCLAIMED; SLOTS as usize];
        for (position, contender) in (0..).zip(&self.contenders) {
            let horizon = ((u64::from(units) << TIME_BITS) * contender.weight).div_ceil(total);
            for rank in 0..SLOTS {
                let arrival = Arrival { time: time_of(rank), weight: contender.weight };
                if arrival.time >= horizon {
                    break;
                }
                let vnode = contender.permutation.vnode_at(rank);
                let holder = &mut table[vnode as usize];
                let rival = self.contenders.get(usize::from(*holder));
                let wins = rival.is_none_or(|rival| arrival.is_before(rival.arrival(vnode)));
                *holder = select_unpredictable(wins, position, *holder);
            }
        }
        for (vnode, holder) in (0..).zip(table) {
            match self.contenders.get(usize::from(holder)) {
                Some(contender) => self.remember(vnode, contender.member),
                None => _ = self.learn(vnode),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::Weight;

    #[test]
    fn the_table_holds_what_a_scan_finds() {
        let member = |i: u32| Member {
            name: format!("web-{}", 40 - i),
            weight: Weight::new(f64::from(i % 4) * 0.5).unwrap(),
            alias: None,
        };
        let even = Even::new(&Seed::default(), &(0..40).map(member).collect::<Vec<_>>());
        assert!(
            (0..SLOTS).all(|vnode| even.recall(vnode) == even.earliest(vnode, |_| Level::FULL))
        );
    }
}
