//! One client connection, as its requests see it.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::Proxy;
use super::tunnel::Tunnel;
use crate::clock::Time;
use crate::config::ListenerConfig;
use crate::pool::SessionKey;

/// A listener as one worker sees it. Open connections follow its settings through reloads.
pub(crate) struct Door {
    pub(crate) config: RefCell<Arc<ListenerConfig>>,
    /// When it stopped accepting. Its connections then finish what they have, and close.
    pub(crate) closed_at: Cell<Option<Time>>,
}

pub(crate) struct Peer {
    pub(crate) proxy: Rc<Proxy>,
    pub(crate) door: Rc<Door>,
    pub(super) ip: IpAddr,
    pub(super) ip_text: HeaderValue,
    pub(super) over_tls: bool,
    /// Let in only to be told that there is no room.
    pub(crate) is_surplus: bool,
    busy: Cell<u32>,
    idle_since: Cell<Time>,
    requests: Cell<u64>,
    /// The client may still be sending a body that nobody is going to read.
    pub(crate) has_unread_body: Cell<bool>,
    /// Only a reset can tell this client that its response is not whole.
    pub(crate) needs_reset: Cell<bool>,
    /// What the HTTP/2 stream that was polled last is waiting for.
    pub(crate) sending: Cell<Option<Sending>>,
    pub(crate) tunnel: Cell<Option<Box<Tunnel>>>,
    pub(super) shared_key: Cell<Option<(SessionKey, Time)>>,
    /// Since when, and how many.
    cancellations: Cell<(Time, usize)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Sending {
    AwaitsUpstream,
    AwaitsClient,
}

impl Peer {
    pub(crate) fn new(
        proxy: Rc<Proxy>,
        door: Rc<Door>,
        ip: IpAddr,
        over_tls: bool,
        is_surplus: bool,
    ) -> Rc<Self> {
        let ip = ip.to_canonical();
        Rc::new(Self {
            proxy,
            door,
            ip,
            ip_text: super::forwarding::ip_value(ip),
            over_tls,
            is_surplus,
            busy: 0.into(),
            idle_since: Time::recent().into(),
            requests: 0.into(),
            has_unread_body: false.into(),
            needs_reset: false.into(),
            sending: None.into(),
            tunnel: None.into(),
            shared_key: None.into(),
            cancellations: Cell::default(),
        })
    }

    /// Since when nothing has been going on, or `None` if something is.
    #[inline]
    pub(crate) fn idle_since(&self) -> Option<Time> {
        (self.busy.get() == 0).then(|| self.idle_since.get())
    }

    #[inline]
    pub(crate) fn requests(&self) -> u64 {
        self.requests.get()
    }

    #[inline]
    pub(super) fn count_request(&self) {
        self.requests.set(self.requests.get() + 1);
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.is_surplus || self.door.closed_at.get().is_some()
    }

    #[inline]
    pub(super) fn is_trusted_proxy(&self) -> bool {
        self.door.config.borrow().trusts(self.ip)
    }

    pub(super) fn count_cancellation(&self) {
        let now = Time::recent();
        self.cancellations.set(match self.cancellations.get() {
            (since, count) if now.since(since) < Duration::from_secs(1) => (since, count + 1),
            _ => (now, 1),
        });
    }

    /// In the current second.
    pub(crate) fn cancellations(&self) -> usize {
        self.cancellations.get().1
    }
}

/// Keeps a connection from counting as idle.
pub(super) struct Busy(Rc<Peer>);

impl Busy {
    #[inline]
    pub(super) fn new(peer: &Rc<Peer>) -> Self {
        peer.busy.set(peer.busy.get() + 1);
        Self(peer.clone())
    }
}

impl Deref for Busy {
    type Target = Rc<Peer>;

    fn deref(&self) -> &Rc<Peer> {
        &self.0
    }
}

impl Drop for Busy {
    #[inline]
    fn drop(&mut self) {
        self.0.busy.set(self.0.busy.get() - 1);
        self.0.idle_since.set(Time::recent());
    }
}
