//! An upstream as the ring knows it. The rest of the crate refers to one by its position.

use super::weight::Weight;

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) weight: Weight,
    pub(super) alias: Option<Alias>,
}

/// What nginx, HAProxy or Envoy knows an upstream by.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Alias {
    Address(String),
    Id(u32),
}

impl Member {
    pub(super) fn address(&self) -> &str {
        match &self.alias {
            Some(Alias::Address(address)) => address,
            _ => &self.name,
        }
    }

    pub(super) fn whole_weight(&self) -> u64 {
        self.weight.millionths() / Weight::UNIT
    }
}

/// The members that take keys, with their positions, in the order that breaks ties.
pub(super) fn weighted_by_name(members: &[Member]) -> Vec<(u16, &Member)> {
    let mut sorted: Vec<_> = (0..).zip(members).collect();
    sorted.retain(|(_, member)| !member.weight.is_zero());
    sorted.sort_unstable_by_key(|(_, member)| &member.name);
    sorted
}
