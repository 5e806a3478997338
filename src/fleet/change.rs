//! A change of ring that has been made.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Plan, ServedPool};
use crate::ring::{KeyHash, Ring, RingBuilder};

const FIRST_PAGE: usize = 100;

pub(crate) struct Change {
    /// Counts up from 1 in each pool.
    pub(crate) id: u64,
    pub(crate) at: SystemTime,
    pub(crate) cause: Cause,
    pub(crate) plan: Plan,
    pub(crate) previous_fingerprint: String,
    pub(crate) fingerprint: String,
    /// Whether every key has a new hash, so that no ranges can say what moved.
    pub(crate) rehashed: bool,
    /// The first moved ranges, and where the rest begin.
    pub(crate) first_page: (Vec<MovedRange>, Option<KeyHash>),
    /// Ingredients rather than rings, which are megabytes each and quick to build again.
    pub(crate) before: Arc<[RingBuilder]>,
    pub(crate) after: Arc<[RingBuilder]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Cause {
    Reload,
    Api,
    Dns,
}

/// Hashes that changed owner. A run that wraps around the ring is listed as two.
#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct MovedRange {
    /// The first hash, as 16 hexadecimal digits.
    start: String,
    /// The last hash, which is included.
    end: String,
    #[schema(required)]
    from: Option<String>,
    #[schema(required)]
    to: Option<String>,
}

impl Change {
    /// `None` if the two place every key alike.
    pub(super) fn between(old: &ServedPool, new: &ServedPool, cause: Cause) -> Option<Self> {
        let [previous_fingerprint, fingerprint] =
            [old, new].map(|it| it.pool.tiers().fingerprint());
        let (before, after) = (old.pool.ring(), new.pool.ring());
        (previous_fingerprint != fingerprint).then(|| Self {
            id: 0,
            at: SystemTime::now(),
            cause,
            plan: Plan::between(&new.config.name, before, after),
            previous_fingerprint,
            fingerprint,
            rehashed: !before.hashes_like(after),
            first_page: MovedRange::page(before, after, KeyHash(0), FIRST_PAGE),
            before: old.ingredients.clone(),
            after: new.ingredients.clone(),
        })
    }
}

impl MovedRange {
    /// Up to `limit` ranges from `start` on, and where the next page begins.
    pub(crate) fn page(
        before: &Ring,
        after: &Ring,
        start: KeyHash,
        limit: usize,
    ) -> (Vec<Self>, Option<KeyHash>) {
        if !before.hashes_like(after) {
            return (Vec::new(), None);
        }
        let mut differences = before.differences(after, start);
        let page = differences.by_ref().take(limit).map(|(span, (from, to))| Self {
            start: span.first.to_string(),
            end: span.last.to_string(),
            from: from.map(|index| before.name(index).into()),
            to: to.map(|index| after.name(index).into()),
        });
        (page.collect(), differences.next().map(|(span, _)| span.first))
    }
}
