//! Finds a request's key, and picks its upstream.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use crossbeam_utils::CachePadded;
use http::Request;

use super::GOLDEN_STEP;
use super::cookie::{CookieSession, SessionCookie};
use super::pick::{KeptKey, Pick, WorkerHandle};
use super::placement::{Placement, Standing, Tiers};
use super::reason::Reason;
use super::view::View;
use crate::config::{OnMove, PoolConfig};
use crate::key::KeySource;
use crate::ring::{KeyHash, Level, Ring};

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
    rings: Arc<WorkerHandle>,
    keyless_turn: AtomicU64,
}

struct Shared {
    tiers: Arc<Tiers>,
    sources: Vec<KeySource>,
    named_by: Vec<KeySource>,
    /// The upstreams by name, for `named_by`.
    positions: HashMap<Box<[u8]>, usize>,
    cookie: Option<SessionCookie>,
    keeps_keys: bool,
    view: ArcSwap<View>,
}

impl Shared {
    fn new(tiers: Arc<Tiers>, sources: Vec<KeySource>) -> Self {
        let view = ArcSwap::from_pointee(View::new(Placement::all_up(tiers.clone())));
        let (named_by, positions) = Default::default();
        Self { tiers, sources, named_by, positions, cookie: None, keeps_keys: false, view }
    }
}

/// A key, and the position of the source that found it.
type Found<'r> = (usize, Cow<'r, [u8]>);

impl Pool {
    /// The first of `keys` that yields a value gives a request's key. All upstreams start up.
    pub fn new(ring: Ring, keys: impl IntoIterator<Item = KeySource>) -> Self {
        let shared = Shared::new(Arc::new(Tiers::new(ring, [])), keys.into_iter().collect());
        Self::with_own_handle(shared.into())
    }

    /// `tiers` must have been built from `config`.
    pub(crate) fn configured(config: &PoolConfig, tiers: Arc<Tiers>) -> Self {
        let named = (0..tiers.primary().len()).filter(|_| !config.named_by.is_empty());
        Self::with_own_handle(Arc::new(Shared {
            positions: named.map(|at| (tiers.primary().name(at).as_bytes().into(), at)).collect(),
            named_by: config.named_by.clone(),
            cookie: SessionCookie::of(config, tiers.primary()),
            keeps_keys: config.table.is_some() || config.on_move == OnMove::Close,
            ..Shared::new(tiers, config.keys.clone())
        }))
    }

    /// The same pool, for a thread that should share no written memory with others.
    pub(crate) fn for_worker(&self) -> Self {
        Self::with_own_handle(self.0.shared.clone())
    }

    fn with_own_handle(shared: Arc<Shared>) -> Self {
        let rings = Arc::new(WorkerHandle(shared.tiers.clone()));
        Self(Arc::new(Handle { shared, rings, keyless_turn: fastrand::u64(..).into() }.into()))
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
        let (found, session) = match self.cookie() {
            None => (self.find_key(request), None),
            Some(cookie) => self.find_key_and_session(request, cookie),
        };
        let source = found.as_ref().map(|(position, _)| *position);
        let is_address = source.is_some_and(|position| self.sources()[position].is_ip());
        let key = found.as_ref().map(|(_, key)| &**key);
        let key = key.or(session.as_ref().map(|session| session.key.as_bytes()));

        let view = self.view();
        let placement = view.placement();
        let hash = match key {
            Some(key) => self.ring().hash_as(key, is_address),
            None => KeyHash(self.0.keyless_turn.fetch_add(GOLDEN_STEP, Relaxed)),
        };
        let pin = session.as_ref().and_then(|session| session.pinned_to);
        let (upstream, reason) = if pin.is_some_and(|pin| placement.honours_pins(pin)) {
            (pin, Reason::Pinned)
        } else if let Some(named) = self.named_upstream(request, placement) {
            (Some(named), Reason::Named)
        } else if key.is_some() {
            placement.place(hash)
        } else {
            (placement.upstream_by_weight(hash.0), Reason::NoKey)
        };
        let key = key.filter(|_| self.0.shared.keeps_keys);
        let key = key.map(|key| KeptKey { bytes: key.into(), is_address });
        Pick { rings: self.0.rings.clone(), hash, upstream, reason, source, session, key }
    }

    #[inline]
    fn find_key<'r, B>(&self, request: &'r Request<B>) -> Option<Found<'r>> {
        let mut sources = self.sources().iter().enumerate();
        sources.find_map(|(position, it)| Some((position, it.find(request, self.ring().layout())?)))
    }

    /// The key that gave `request` this hash, unless it is our own cookie's, which is always secret.
    pub(crate) fn key_of<'r, B>(
        &self,
        request: &'r Request<B>,
        hash: KeyHash,
    ) -> Option<Cow<'r, [u8]>> {
        let own_name = self.cookie().map(SessionCookie::name);
        let is_own = |source: &KeySource| own_name.is_some() && source.cookie_name() == own_name;
        self.sources().iter().filter(|source| !source.has_part(&is_own)).find_map(|source| {
            let key = source.find(request, self.ring().layout())?;
            (self.ring().hash_as(&key, source.is_ip()) == hash).then_some(key)
        })
    }

    /// Without a key from the sources, that of the session is the request's.
    fn find_key_and_session<'r, B>(
        &self,
        request: &'r Request<B>,
        cookie: &SessionCookie,
    ) -> (Option<Found<'r>>, Option<CookieSession>) {
        let session = cookie.read(request.headers());
        let mut found = None;
        for (position, source) in self.sources().iter().enumerate() {
            // `key` may list our own cookie, to give it its turn among the others.
            match source.cookie_name() == Some(cookie.name()) {
                true if session.is_some() => break,
                true if cookie.pins() => continue,
                _ => found = source.find(request, self.ring().layout()).map(|key| (position, key)),
            }
            if found.is_some() {
                break;
            }
        }
        let Some((position, _)) = found else {
            return (None, session.or_else(|| Some(cookie.begin(request))));
        };
        // A key in a cookie comes from a browser's session, and only a pin can keep that in place.
        let is_browser = self.sources()[position].has_part(&|it| it.cookie_name().is_some());
        let pinned = || session.or_else(|| is_browser.then(|| cookie.begin(request)));
        (found, cookie.pins().then(pinned).flatten())
    }

    #[inline]
    fn named_upstream<B>(&self, request: &Request<B>, placement: &Placement) -> Option<usize> {
        self.0.shared.named_by.iter().find_map(|source| {
            self.living_upstream(&source.find(request, self.ring().layout())?, placement)
        })
    }

    fn living_upstream(&self, name: &[u8], placement: &Placement) -> Option<usize> {
        self.0.shared.positions.get(name).copied().filter(|&index| placement.honours_pins(index))
    }

    /// The hash of a key, of an issued cookie's value or of a value for `named_by`, and where it
    /// goes now unless the session table holds it.
    pub(crate) fn locate(&self, value: &[u8]) -> (KeyHash, Option<usize>, Reason) {
        let session = self.cookie().and_then(|cookie| cookie.parse(value));
        let key = session.as_ref().map_or(value, |session| session.key.as_bytes());
        let hash = self.ring().hash_as(key, self.sources().iter().any(KeySource::is_ip));
        let view = self.view();
        let placement = view.placement();
        let pin = session.and_then(|it| it.pinned_to).filter(|&pin| placement.honours_pins(pin));
        let mut names = self.0.shared.named_by.iter().filter_map(|it| it.part_of(value));
        let (upstream, reason) = match names.find_map(|it| self.living_upstream(&it, placement)) {
            _ if pin.is_some() => (pin, Reason::Pinned),
            Some(named) => (Some(named), Reason::Named),
            None => placement.place(hash),
        };
        (hash, upstream, reason)
    }

    /// The upstream that had this request's key before the picked one, if that was recently.
    pub(crate) fn previous_upstream<B>(&self, pick: &Pick, request: &Request<B>) -> Option<String> {
        let current = pick.upstream()?;
        if !pick.has_key() || pick.reason.is_session() {
            return None;
        }
        if let Some(session) = &pick.session
            && (session.pinned_to.is_some()
                || (pick.source.is_none() && (session.is_new || self.cookie()?.pins())))
        {
            let pinned = session.pinned_to.map(|pin| self.ring().name(pin));
            return pinned.filter(|&name| name != current).map(str::to_owned);
        }
        let hash_on = |ring: &Ring| match pick.source.map(|position| &self.sources()[position]) {
            _ if ring.hashes_like(self.ring()) => Some(pick.hash),
            Some(source) => {
                Some(ring.hash_as(&source.find(request, ring.layout())?, source.is_ip()))
            }
            None => Some(ring.hash_as(pick.session.as_ref()?.key.as_bytes(), false)),
        };
        let view = self.view();
        let mut earlier = view.past().filter_map(|past| past.name_for(hash_on(past.ring())?));
        earlier.find(|&name| name != current).map(str::to_owned)
    }

    pub(crate) fn tiers(&self) -> &Arc<Tiers> {
        &self.0.shared.tiers
    }

    pub(crate) fn sources(&self) -> &[KeySource] {
        &self.0.shared.sources
    }

    pub(crate) fn named_by(&self) -> &[KeySource] {
        &self.0.shared.named_by
    }

    #[inline]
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
