//! The ring as runs of hashes, and what differs between two rings.

use std::collections::{BTreeMap, HashMap};
use std::iter;

use super::{Arrangement, KeyHash, Level, Ring, SLOTS};

/// The hashes from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) first: KeyHash,
    pub(crate) last: KeyHash,
}

impl Span {
    /// The fraction of all keys that fall in it.
    pub(crate) fn share(self) -> f64 {
        ((self.last.0 - self.first.0) as f64 + 1.0) / 2f64.powi(64)
    }
}

/// The hashes at which some rings' picks can change.
#[derive(Default)]
pub(crate) struct Boundaries {
    every_slot: bool,
    listed: Vec<KeyHash>,
}

impl Boundaries {
    /// Adds those of `ring` while each upstream is at its `level`.
    pub(crate) fn with(mut self, ring: &Ring, level: impl Fn(usize) -> Level) -> Self {
        match &ring.arrangement {
            Arrangement::Even(_) => self.every_slot = true,
            Arrangement::Circle(circle) => self.listed.extend(circle.boundaries(level)),
        }
        self
    }

    /// The runs of hashes from `start` on over which `value` is the same.
    pub(crate) fn spans<T: PartialEq>(
        self,
        start: KeyHash,
        value: impl Fn(KeyHash) -> T,
    ) -> impl Iterator<Item = (Span, T)> {
        let Self { every_slot, mut listed } = self;
        // The only circle that hashes like `even` has all its boundaries on slots.
        listed.retain(|&boundary| boundary > start && !every_slot);
        listed.sort_unstable();
        let slots = if every_slot { start.slot() + 1..SLOTS } else { 0..0 };
        let mut boundaries = slots.map(KeyHash::start_of).chain(listed);

        let mut open = Some((start, value(start)));
        iter::from_fn(move || {
            let (first, current) = open.take()?;
            open = boundaries.by_ref().map(|at| (at, value(at))).find(|(_, next)| *next != current);
            let last = KeyHash(open.as_ref().map_or(u64::MAX, |(next, _)| next.0 - 1));
            Some((Span { first, last }, current))
        })
    }
}

/// Between rings that hash differently every pair has a move, which is too many past this.
const MAX_INDEPENDENT_PAIRS: usize = 100_000;

/// What a change of ring moves, as fractions of all keys.
pub(crate) struct Moves<'r> {
    pub(crate) total: f64,
    /// From one owner to another. `None` is no owner at all.
    pub(crate) pairs: BTreeMap<(Option<&'r str>, Option<&'r str>), f64>,
}

impl Ring {
    /// The runs of hashes from `start` on that have one owner.
    pub(crate) fn arcs(&self, start: KeyHash) -> impl Iterator<Item = (Span, Option<usize>)> {
        Boundaries::default()
            .with(self, |_| Level::FULL)
            .spans(start, |hash| self.survey_owner(hash))
    }

    /// The runs of hashes from `start` on whose owner is another on `next`, with both owners.
    pub(crate) fn differences<'r>(
        &'r self,
        next: &'r Self,
        start: KeyHash,
    ) -> impl Iterator<Item = (Span, (Option<usize>, Option<usize>))> + 'r {
        let positions: HashMap<_, _> = (0..next.len()).map(|i| (next.name(i), i)).collect();
        let same: Vec<_> = (0..self.len()).map(|i| positions.get(self.name(i)).copied()).collect();
        let change = move |hash| {
            let (from, to) = (self.survey_owner(hash), next.survey_owner(hash));
            (from.map(|from| same[from]) != to.map(Some)).then_some((from, to))
        };
        let boundaries =
            Boundaries::default().with(self, |_| Level::FULL).with(next, |_| Level::FULL);
        boundaries.spans(start, change).filter_map(|(span, change)| Some((span, change?)))
    }

    /// What changing to `next` would move.
    pub(crate) fn moves_to<'r>(&'r self, next: &'r Self) -> Moves<'r> {
        if !self.hashes_like(next) {
            return self.independent_moves_to(next);
        }
        let mut shares = HashMap::<_, f64>::new();
        for (span, change) in self.differences(next, KeyHash(0)) {
            *shares.entry(change).or_default() += span.share();
        }
        let name = |((from, to), share): ((Option<usize>, Option<usize>), f64)| {
            ((from.map(|i| self.name(i)), to.map(|i| next.name(i))), share)
        };
        let pairs: BTreeMap<_, _> = shares.into_iter().map(name).collect();
        Moves { total: pairs.values().fold(0.0, |sum, share| sum + share), pairs }
    }

    /// A key's two hashes are unrelated, so its two owners are independent.
    fn independent_moves_to<'r>(&'r self, next: &'r Self) -> Moves<'r> {
        let (old, new) = (self.shares_by_name(), next.shares_by_name());
        let stays: f64 = old.iter().filter_map(|(name, share)| Some(share * new.get(name)?)).sum();
        let mut pairs = BTreeMap::new();
        if old.len() * new.len() <= MAX_INDEPENDENT_PAIRS {
            for (&from, had) in &old {
                let others = new.iter().filter(|&(&to, _)| to != from);
                pairs.extend(others.map(|(&to, gets)| ((from, to), had * gets)));
            }
        }
        Moves { total: 1.0 - stays, pairs }
    }

    /// The shares above 0. A ring without any weight gives all to `None`.
    pub(crate) fn shares_by_name(&self) -> BTreeMap<Option<&str>, f64> {
        let owned = self.shares().filter(|&(_, share)| share > 0.0);
        let owned: BTreeMap<_, _> = owned.map(|(name, share)| (Some(name), share)).collect();
        if owned.is_empty() { [(None, 1.0)].into() } else { owned }
    }
}
