//! Where a request is going and how, as the stages inside `session` see it.

use std::mem::take;

use http::{HeaderMap, HeaderValue};

use super::worker::{LocalPool, SessionUse};
use crate::clock::Time;
use crate::fleet::LoadPermit;
use crate::pool::{Pick, Reason};
use crate::ring::KeyHash;

pub(super) struct Dispatch {
    pub(super) hash: KeyHash,
    pub(super) reason: Reason,
    /// Whether the client brought a key. If not, `hash` is one that Ringway made up.
    pub(super) has_key: bool,
    /// Whether no upstream can have state for it yet.
    pub(super) is_new_visitor: bool,
    /// The position in the pool of the upstream to try next, or of the one that answered.
    pub(super) upstream: usize,
    /// Where its session belongs. A request can be answered elsewhere without moving that.
    pub(super) home: usize,
    /// Its entry in the session table.
    pub(super) session: Option<SessionUse>,
    /// The key's previous upstream, while handoff lasts.
    pub(super) previous: Option<String>,
    pub(super) hop: Hop,
    pub(super) attempt: Attempt,
}

/// What the request says to the next hop, and asks of its connection.
#[derive(Default)]
pub(super) struct Hop {
    /// These four are written after the request's fields, unless they are empty or false. Adding
    /// them to its map would cost more than the rest of the stage.
    pub(super) via: &'static str,
    pub(super) adds_forwarded_for: bool,
    pub(super) forwarded_proto: &'static str,
    pub(super) forwarded_host: Option<HeaderValue>,
    pub(super) offers_upgrade: bool,
    pub(super) expects_continue: bool,
    /// Whether its credentials sign in the connection, as those of NTLM do.
    pub(super) signs_in: bool,
}

impl Hop {
    /// Puts the fields that were to be written later in the map, where rules can get at them.
    pub(super) fn move_into(&mut self, headers: &mut HeaderMap, peer: &[u8]) {
        let host = self.forwarded_host.take();
        let fields = [
            ("via", take(&mut self.via).as_bytes()),
            ("x-forwarded-for", if take(&mut self.adds_forwarded_for) { peer } else { b"" }),
            ("x-forwarded-proto", take(&mut self.forwarded_proto).as_bytes()),
            ("x-forwarded-host", host.as_ref().map_or(b"", HeaderValue::as_bytes)),
        ];
        for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_empty()) {
            _ = HeaderValue::from_bytes(value).map(|value| headers.try_insert(name, value));
        }
    }
}

/// One try at one upstream.
#[derive(Default)]
pub(super) struct Attempt {
    pub(super) needs_new_connection: bool,
    /// Until then an upstream that takes no connection is dialed again.
    pub(super) redial_until: Time,
    pub(super) permit: Option<LoadPermit>,
    /// Set when it fails.
    pub(super) progress: Progress,
}

/// How far a failed attempt got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Progress {
    /// Nothing listens at the upstream's address.
    Refused,
    /// There was no connection for another reason, such as a timeout or TLS.
    Unreachable,
    /// The connection closed, and the upstream certainly did not act on the request.
    Unsent,
    /// A reused connection closed without a word, probably because it had been idle.
    Stale,
    /// The upstream may have acted on the request.
    Sent,
    /// The upstream is not to blame, and no other would do better.
    #[default]
    Hopeless,
}

impl Dispatch {
    #[inline]
    pub(super) fn new(pick: &Pick, upstream: usize) -> Self {
        let has_key = pick.source.is_some() || pick.session.as_ref().is_some_and(|it| !it.is_new);
        let is_new_visitor = !has_key && !pick.reason.is_session();
        let (session, previous, hop, attempt) = Default::default();
        let (hash, reason, home) = (pick.hash, pick.reason, upstream);
        Self {
            hash,
            reason,
            has_key,
            is_new_visitor,
            upstream,
            home,
            session,
            previous,
            hop,
            attempt,
        }
    }

    /// Sends the request to another upstream, and with `takes_session` its session too.
    pub(super) fn divert(&mut self, to: usize, why: Reason, takes_session: bool, pool: &LocalPool) {
        if !self.is_new_visitor && !pool.served.config.handoff.is_zero() {
            let name = |index| pool.pool.ring().name(index);
            let previous = self.previous.take().unwrap_or_else(|| name(self.upstream).into());
            self.previous = Some(previous).filter(|previous| previous != name(to));
        }
        if self.home == self.upstream && (takes_session || self.is_new_visitor) {
            self.home = to;
            self.session.iter().for_each(|session| session.move_to(&pool.targets[to].upstream));
        }
        if self.reason != Reason::NoKey {
            self.reason = why;
        }
        self.upstream = to;
    }
}
