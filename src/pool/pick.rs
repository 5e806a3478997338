//! The outcome of sticky routing for one request.

use std::fmt;

use super::Pool;
use super::session::Session;
use crate::ring::{KeyHash, Ring};

/// The upstream chosen for a request. [`Sticky`](crate::Sticky) adds one to each request's
/// extensions, where axum's `Extension<Pick>` finds it.
///
/// ```
/// # let ring = ringway::Ring::builder().upstream("a", 1.0).build()?;
/// let pool = ringway::Pool::new(ring, ["query:room".parse()?]);
/// let pick = pool.pick(&http::Request::get("/?room=7").body(())?);
/// assert_eq!((pick.upstream(), pick.has_key()), (Some("a"), true));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Pick {
    pub(super) pool: Pool,
    pub(crate) hash: KeyHash,
    pub(crate) upstream: Option<usize>,
    pub(crate) reason: Reason,
    /// The position of the key source that gave the key.
    pub(crate) source: Option<usize>,
    pub(crate) session: Option<Session>,
}

impl Pick {
    /// The upstream's name, or `None` if every upstream is down or has no weight.
    pub fn upstream(&self) -> Option<&str> {
        self.upstream.map(|index| self.pool.ring().name(index))
    }

    /// Whether the request had a key. If not, its upstream was chosen by weight alone.
    pub fn has_key(&self) -> bool {
        self.reason != Reason::NoKey
    }
}

impl fmt::Debug for Pick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pick = f.debug_struct("Pick");
        pick.field("upstream", &self.upstream()).field("reason", &self.reason);
        pick.finish_non_exhaustive()
    }
}

/// A key that outlives its request, to be placed on rings that hash it differently.
pub(crate) struct KeptKey {
    pub(super) bytes: Box<[u8]>,
    pub(super) is_address: bool,
}

impl KeptKey {
    pub(crate) fn hash_on(&self, ring: &Ring) -> KeyHash {
        ring.hash_as(&self.bytes, self.is_address)
    }
}

/// Why a request went where it did. All but the first three say what kept it from its owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Owner,
    Pinned,
    NoKey,
    Down,
    Draining,
    Warming,
    Overloaded,
    /// The request was tried elsewhere first.
    Failover,
}

impl Reason {
    pub(crate) const ALL: [Self; 8] = [
        Self::Owner,
        Self::Pinned,
        Self::NoKey,
        Self::Down,
        Self::Draining,
        Self::Warming,
        Self::Overloaded,
        Self::Failover,
    ];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Pinned => "pinned",
            Self::NoKey => "no_key",
            Self::Down => "down",
            Self::Draining => "draining",
            Self::Warming => "warming",
            Self::Overloaded => "overloaded",
            Self::Failover => "failover",
        }
    }
}
