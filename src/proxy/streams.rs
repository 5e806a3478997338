//! `on_move = "close"`: open streams by the hash of their key.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{Response, StatusCode};

use super::Proxy;
use super::table::Ledger;
use crate::clock::Time;
use crate::config::HealthConfig;
use crate::fleet::Upstream;
use crate::pool::{KeptKey, Pick, Placement, Reason};
use crate::ring::{KeyHash, Span};

/// Closing is spread over this long, so that the new owner is not rushed.
const SPREAD_MS: u64 = 3000;

/// Types whose clients expect to reconnect. Any other response may be a download, and is left.
const STREAM_TYPES: [&str; 5] = [
    "text/event-stream",
    "application/grpc",
    "application/connect+",
    "application/x-ndjson",
    "multipart/x-mixed-replace",
];

#[derive(Default)]
pub(super) struct Streams {
    open: RefCell<BTreeMap<(KeyHash, u64), Rc<Stream>>>,
    next_id: Cell<u64>,
}

struct Stream {
    place: Cell<(KeyHash, u64)>,
    /// For a change of seed or layout, after which the key has another hash.
    key: KeptKey,
    upstream: Arc<Upstream>,
    closes_at: Cell<Time>,
    waker: RefCell<Waker>,
}

/// Keeps a stream in the index.
pub(super) struct Watch {
    stream: Rc<Stream>,
    ledger: Rc<Ledger>,
}

pub(super) fn is_stream<B>(response: &Response<B>) -> bool {
    let kind = response.headers().get(CONTENT_TYPE).map_or(&b""[..], |kind| kind.as_bytes());
    let is = |name: &&str| {
        kind.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name.as_bytes()))
    };
    response.status() == StatusCode::SWITCHING_PROTOCOLS || STREAM_TYPES.iter().any(is)
}

pub(super) fn watch(
    proxy: &Proxy,
    ledger: &Rc<Ledger>,
    key: KeptKey,
    pick: &Pick,
    upstream: Arc<Upstream>,
) -> Option<Watch> {
    ledger.counters().watched_streams.add(1);
    let streams = &ledger.streams;
    let id = streams.next_id.replace(streams.next_id.get() + 1);
    let (closes_at, waker) = (Time::NEVER.into(), Waker::noop().clone().into());
    let stream =
        Rc::new(Stream { place: (KeyHash(0), id).into(), key, upstream, closes_at, waker });
    let watch = Watch { stream, ledger: ledger.clone() };

    let pool = proxy.current(&ledger.state)?;
    let view = pool.pool.view();
    let placement = view.placement();
    let hash = streams.file(&watch.stream, placement);
    // The key may have moved while the upstream was answering.
    if placement.name_for(hash) != pick.upstream() {
        watch.stream.review(placement);
    } else if pick.reason == Reason::Failover {
        watch.expire_unless_confirmed(&pool.served.config.health);
    }
    Some(watch)
}

fn spread() -> Duration {
    Duration::from_millis(100 + fastrand::u64(..SPREAD_MS))
}

impl Streams {
    fn file(&self, stream: &Rc<Stream>, placement: &Placement) -> KeyHash {
        let place = (stream.key.hash_on(placement.ring()), stream.place.get().1);
        stream.place.set(place);
        self.open.borrow_mut().insert(place, stream.clone());
        place.0
    }

    /// Looks at the streams in `spans`. Without spans every key has a new hash.
    pub(super) fn review(&self, placement: &Placement, spans: Option<&[Span]>) {
        let Some(mut spans) = spans else {
            for stream in self.open.take().into_values() {
                self.file(&stream, placement);
                stream.review(placement);
            }
            return;
        };
        // Each list skips ahead to the other, so the cost follows the shorter one.
        let open = self.open.borrow();
        while let Some(span) = spans.first()
            && let Some((&(next, _), _)) = open.range((span.first, 0)..).next()
        {
            let within = open.range((span.first, 0)..=(span.last, u64::MAX));
            within.for_each(|(_, stream)| stream.review(placement));
            spans = &spans[spans.partition_point(|span| span.last < next).max(1)..];
        }
    }
}

impl Stream {
    fn review(&self, placement: &Placement) {
        let belongs_to = placement.name_for(self.key.hash_on(placement.ring()));
        // With nowhere to reconnect to, it is better off where it is.
        let closes_at = match belongs_to.is_none_or(|name| name == self.upstream.name) {
            true => Time::NEVER,
            false if self.closes_at.get() != Time::NEVER => return,
            false => Time::now().after(spread()),
        };
        self.closes_at.set(closes_at);
        self.waker.borrow().wake_by_ref();
    }
}

impl Watch {
    /// For a stream that passed over an upstream which still counts as up. Unless the checks find
    /// that one down, which moves the key here, the stream is sent back to it.
    fn expire_unless_confirmed(&self, health: &HealthConfig) {
        let checks = (health.interval + health.timeout).saturating_mul(health.fall as u32);
        self.stream.closes_at.set(Time::now().after(checks + spread()));
    }

    /// The task is woken if this changes.
    pub(super) fn closes_at(&self, cx: &Context<'_>) -> Time {
        self.stream.waker.borrow_mut().clone_from(cx.waker());
        self.stream.closes_at.get()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.ledger.streams.open.borrow_mut().remove(&self.stream.place.get());
        self.ledger.counters().watched_streams.decrement();
    }
}
