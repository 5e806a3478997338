//! A ring, the way to find a request's key, and which upstreams can take it right now.

mod pick;
mod placement;
mod session;
mod sticky;
mod view;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use crossbeam_utils::CachePadded;
use http::Request;

pub use pick::Pick;
pub(crate) use pick::{KeptKey, Reason};
pub(crate) use placement::{Placement, Standing, Tiers};
pub(crate) use session::{FreshKey, SessionCookie, SessionKey};
pub use sticky::{Sticky, StickyLayer};
pub(crate) use view::View;

use crate::config::PoolConfig;
use crate::key::KeySource;
use crate::ring::{KeyHash, Layout, Level, Ring};

/// 2^64 divided by the golden ratio. Its multiples cover any range evenly from the first few on.
const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// Picks an upstream for each request. Clones share their state.
///
/// ```
/// use ringway::{Pool, Ring};
///
/// let ring = Ring::builder().upstream("a", 1.0).upstream("b", 1.0).build()?;
/// let pool = Pool::new(ring, ["header:X-User-Id".parse()?, "cookie:user".parse()?]);
/// let request = http::Request::get("/").header("cookie", "user=u7").body(())?;
///
/// let [owner, stand_in] = pool.ring().preference("u7")[..] else { unreachable!() };
/// assert_eq!(pool.pick(&request).upstream(), Some(owner));
/// pool.set_up(owner, false);
/// assert_eq!(pool.pick(&request).upstream(), Some(stand_in));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Pool(Arc<CachePadded<Handle>>);

/// What a request writes to, kept apart so that each worker can have its own.
struct Handle {
    shared: Arc<Shared>,
    keyless_turn: AtomicU64,
}

struct Shared {
    tiers: Arc<Tiers>,
    sources: Vec<KeySource>,
    cookie: Option<SessionCookie>,
    view: ArcSwap<View>,
}

enum Key<'r> {
    /// Found by the key source at this position.
    Value(usize, Cow<'r, [u8]>),
    Session(session::Session),
}

impl Key<'_> {
    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Value(_, value) => value,
            Self::Session(session) => session.key.as_bytes(),
        }
    }
}

impl Pool {
    /// The first of `keys` that yields a value gives a request's key. All upstreams start up.
    pub fn new(ring: Ring, keys: impl IntoIterator<Item = KeySource>) -> Self {
        Self::from_parts(Arc::new(Tiers::new(ring, [])), keys.into_iter().collect(), None)
    }

    /// `tiers` must have been built from `config`.
    pub(crate) fn configured(config: &PoolConfig, tiers: Arc<Tiers>) -> Self {
        let cookie =
            config.cookie.clone().map(|cookie| SessionCookie::new(cookie, tiers.primary()));
        Self::from_parts(tiers, config.keys.clone(), cookie)
    }

    fn from_parts(
        tiers: Arc<Tiers>,
        sources: Vec<KeySource>,
        cookie: Option<SessionCookie>,
    ) -> Self {
        let view = ArcSwap::from_pointee(View::new(Placement::all_up(tiers.clone())));
        Self::with_own_handle(Arc::new(Shared { tiers, sources, cookie, view }))
    }

    /// The same pool, for a thread that should share no written memory with others.
    pub(crate) fn for_worker(&self) -> Self {
        Self::with_own_handle(self.0.shared.clone())
    }

    fn with_own_handle(shared: Arc<Shared>) -> Self {
        Self(Arc::new(Handle { shared, keyless_turn: fastrand::u64(..).into() }.into()))
    }

    /// The ring that places this pool's keys.
    pub fn ring(&self) -> &Ring {
        self.tiers().primary()
    }

    /// Marks an upstream as up or down, and returns whether the pool has one of that name.
    ///
    /// Only the keys of an upstream that is down move, and they return with it.
    pub fn set_up(&self, name: &str, up: bool) -> bool {
        let Some(index) = self.ring().index_of(name) else { return false };
        let standing = if up { Standing::Serving(Level::FULL) } else { Standing::Out };
        self.0.shared.view.rcu(|view| View::new(view.placement().with(index, standing)));
        true
    }

    /// Finds the request's key and its upstream. Requests without a key spread by weight.
    pub fn pick<B>(&self, request: &Request<B>) -> Pick {
        let view = self.view();
        let placement = view.placement();
        let pool = self.clone();
        let Some(key) = self.find_key(request) else {
            let turn = self.0.keyless_turn.fetch_add(GOLDEN_STEP, Relaxed);
            let (hash, upstream) = (KeyHash(turn), placement.upstream_by_weight(turn));
            return Pick {
                pool,
                hash,
                upstream,
                reason: Reason::NoKey,
                source: None,
                session: None,
            };
        };
        let hash = self.ring().hash_as(
            key.as_bytes(),
            matches!(key, Key::Value(at, _) if self.sources()[at].is_ip()),
        );
        let (source, session) = match key {
            Key::Value(position, _) => (Some(position), None),
            Key::Session(session) => (None, Some(session)),
        };
        let pin = session.as_ref().and_then(|session| session.pinned_to);
        let (upstream, reason) = match pin.filter(|&pin| placement.honours_pins(pin)) {
            Some(pin) => (Some(pin), Reason::Pinned),
            None => {
                let upstream = placement.upstream_for(hash);
                (upstream, placement.explain(hash, upstream))
            }
        };
        Pick { pool, hash, upstream, reason, source, session }
    }

    #[inline]
    fn find_key<'r, B>(&self, request: &'r Request<B>) -> Option<Key<'r>> {
        for (position, source) in self.sources().iter().enumerate() {
            if let Some(cookie) = self.cookie().filter(|cookie| source.is_cookie(cookie.name())) {
                match cookie.read(request.headers()) {
                    Some(session) => return Some(Key::Session(session)),
                    None if cookie.pins() => continue,
                    None => {}
                }
            }
            if let Some(value) = source.find(request, self.ring().layout()) {
                return Some(Key::Value(position, value));
            }
        }
        self.cookie().map(|cookie| Key::Session(cookie.read_or_begin(request)))
    }

    /// The hash of a key or of an issued cookie's value, and where it goes now.
    pub(crate) fn locate(&self, key: &[u8]) -> (KeyHash, Option<usize>) {
        let session = self.cookie().and_then(|cookie| cookie.parse(key));
        let key = session.as_ref().map_or(key, |session| session.key.as_bytes());
        let hash = self.ring().hash_as(key, self.sources().iter().any(KeySource::is_ip));
        let view = self.view();
        let pin =
            session.and_then(|it| it.pinned_to).filter(|&pin| view.placement().honours_pins(pin));
        (hash, pin.or_else(|| view.placement().upstream_for(hash)))
    }

    /// The key behind `pick` as `layout` reads it, unless the request does not follow the ring.
    pub(crate) fn key_of<B>(
        &self,
        pick: &Pick,
        request: &Request<B>,
        layout: Layout,
    ) -> Option<KeptKey> {
        let source = pick.source.map(|position| &self.sources()[position]);
        let bytes = match &pick.session {
            Some(_) if self.cookie()?.pins() => return None,
            Some(session) => session.key.as_bytes().into(),
            None => source?.find(request, layout)?.into(),
        };
        Some(KeptKey { bytes, is_address: source.is_some_and(KeySource::is_ip) })
    }

    /// The upstream that had this request's key before the picked one, if that was recently.
    pub(crate) fn previous_upstream<B>(&self, pick: &Pick, request: &Request<B>) -> Option<String> {
        let current = pick.upstream()?;
        if let Some(session) = &pick.session {
            if session.is_new || self.cookie()?.pins() {
                let pinned = session.pinned_to.map(|pin| self.ring().name(pin));
                return pinned.filter(|&name| name != current).map(str::to_owned);
            }
        } else if !pick.has_key() {
            return None;
        }
        let view = self.view();
        let mut earlier = view.past().filter_map(|placement| {
            let ring = placement.ring();
            let hash = match ring.hashes_like(self.ring()) {
                true => pick.hash,
                false => self.key_of(pick, request, ring.layout())?.hash_on(ring),
            };
            placement.name_for(hash)
        });
        earlier.find(|&name| name != current).map(str::to_owned)
    }

    pub(crate) fn tiers(&self) -> &Arc<Tiers> {
        &self.0.shared.tiers
    }

    pub(crate) fn sources(&self) -> &[KeySource] {
        &self.0.shared.sources
    }

    pub(crate) fn cookie(&self) -> Option<&SessionCookie> {
        self.0.shared.cookie.as_ref()
    }

    /// Takes no lock and writes no shared memory. Do not hold it across an `await`.
    #[inline]
    pub(crate) fn view(&self) -> Guard<Arc<View>> {
        self.0.shared.view.load()
    }

    pub(crate) fn publish(&self, view: View) {
        self.0.shared.view.store(Arc::new(view));
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pool = f.debug_struct("Pool");
        pool.field("ring", self.ring()).field("keys", &self.sources()).finish_non_exhaustive()
    }
}
