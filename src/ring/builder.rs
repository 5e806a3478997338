//! Checks a ring's ingredients and builds it.

use std::collections::HashSet;
use std::fmt;
use std::sync::OnceLock;

use super::points::{self, Points};
use super::{Arrangement, Even, Member, Ring, Seed, Weight};

pub(crate) const MAX_UPSTREAMS: usize = 10_000;
const MAX_VNODES: u32 = 65_536;
const MAX_POINTS: u64 = 1 << 22;
const DEFAULT_VNODES: u32 = 256;

/// How upstreams are arranged on a ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// Upstreams compete for each of 2^20 equally spaced vnodes. The most even layout.
    #[default]
    Even,
    /// The classic ring of hashed points, with few and long arcs.
    Points,
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Even => "even",
            Self::Points => "points",
        })
    }
}

/// Why a ring could not be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RingError {
    /// Two upstreams have this name.
    #[error("two upstreams are named {0:?}")]
    DuplicateName(String),
    /// This upstream's weight is out of range.
    #[error("the weight of {0:?} must be 0, or from 0.000001 to 10000")]
    InvalidWeight(String),
    /// The ring was given this many upstreams.
    #[error("{0} upstreams are more than the {MAX_UPSTREAMS} that a ring can hold")]
    TooManyUpstreams(usize),
    /// `vnodes` is out of range, or was set for a layout that has no use for it.
    #[error("vnodes must be from 1 to {MAX_VNODES}, and applies only to the points layout")]
    InvalidVnodes,
    /// The weights and `vnodes` call for this many points.
    #[error("the ring would have {0} points, and the limit is {MAX_POINTS}")]
    TooManyPoints(u64),
}

/// Collects the ingredients of a [`Ring`].
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct RingBuilder {
    layout: Layout,
    seed: Seed,
    vnodes: Option<u32>,
    upstreams: Vec<(String, f64)>,
}

impl RingBuilder {
    /// Chooses the layout.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = layout;
        self
    }

    /// Mixes a secret into every hash, so that outsiders cannot tell which keys share an upstream.
    pub fn seed(mut self, seed: impl AsRef<[u8]>) -> Self {
        self.seed = Seed::new(seed.as_ref());
        self
    }

    /// Sets the points for each unit of weight in [`Layout::Points`]. The default is 256.
    pub fn vnodes(mut self, vnodes: u32) -> Self {
        self.vnodes = Some(vnodes);
        self
    }

    /// Adds an upstream. Its weight is from 0 to 10,000, rounded to millionths; 0 takes no keys.
    pub fn upstream(mut self, name: impl Into<String>, weight: f64) -> Self {
        self.upstreams.push((name.into(), weight));
        self
    }

    /// Builds the ring. A large one takes a tenth of a second, so keep this off a request's path.
    pub fn build(&self) -> Result<Ring, RingError> {
        let members = self.members()?;
        let arrangement = match self.layout {
            Layout::Even => Arrangement::Even(Even::new(&self.seed, &members)),
            Layout::Points => {
                Arrangement::Points(Points::new(&self.seed, &members, self.vnodes_or_default()))
            }
        };
        Ok(Ring {
            layout: self.layout,
            seed: self.seed.clone(),
            members,
            arrangement,
            shares: OnceLock::new(),
        })
    }

    /// Finds what `build` would refuse, without its cost. Returns the number of points.
    pub(crate) fn check(&self) -> Result<u64, RingError> {
        self.members().map(|members| self.points(&members))
    }

    fn points(&self, members: &[Member]) -> u64 {
        let count = |member: &Member| points::count(member.weight, self.vnodes_or_default());
        match self.layout {
            Layout::Even => 0,
            Layout::Points => members.iter().map(count).sum(),
        }
    }

    fn vnodes_or_default(&self) -> u32 {
        self.vnodes.unwrap_or(DEFAULT_VNODES)
    }

    fn members(&self) -> Result<Vec<Member>, RingError> {
        if self.upstreams.len() > MAX_UPSTREAMS {
            return Err(RingError::TooManyUpstreams(self.upstreams.len()));
        }
        if let Some(vnodes) = self.vnodes
            && (self.layout != Layout::Points || !(1..=MAX_VNODES).contains(&vnodes))
        {
            return Err(RingError::InvalidVnodes);
        }
        let mut names = HashSet::new();
        let mut members = Vec::with_capacity(self.upstreams.len());
        for (name, weight) in &self.upstreams {
            if !names.insert(name) {
                return Err(RingError::DuplicateName(name.clone()));
            }
            members.push(Member {
                name: name.clone(),
                weight: Weight::new(*weight)
                    .ok_or_else(|| RingError::InvalidWeight(name.clone()))?,
            });
        }
        let points = self.points(&members);
        if points > MAX_POINTS {
            return Err(RingError::TooManyPoints(points));
        }
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(builder: RingBuilder) -> RingError {
        builder.build().unwrap_err()
    }

    #[test]
    fn bad_ingredients_are_refused() {
        let one = || Ring::builder().upstream("a", 1.0);
        assert_eq!(refusal(one().upstream("a", 2.0)), RingError::DuplicateName("a".into()));
        for weight in [-1.0, 10_000.5, 1e-9, f64::NAN, f64::INFINITY] {
            assert_eq!(refusal(one().upstream("b", weight)), RingError::InvalidWeight("b".into()));
        }
        assert_eq!(refusal(one().vnodes(8)), RingError::InvalidVnodes);
        assert_eq!(refusal(one().layout(Layout::Points).vnodes(0)), RingError::InvalidVnodes);
        let heavy = one().layout(Layout::Points).vnodes(1000).upstream("b", 9999.0);
        assert_eq!(refusal(heavy), RingError::TooManyPoints(10_000_000));
        let crowd = (0..10_000).fold(one(), |ring, i| ring.upstream(i.to_string(), 1.0));
        assert_eq!(refusal(crowd), RingError::TooManyUpstreams(10_001));
    }

    #[test]
    fn debug_output_hides_the_seed() {
        let plain = Ring::builder().upstream("a", 1.0);
        assert_eq!(format!("{:?}", plain.clone().seed("secret")), format!("{plain:?}"));
    }
}
