//! One worker's open connections to one socket address.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::link::{Exclusive, Link, Multiplexed};
use crate::clock::Time;
use crate::config::Protocol;

pub(super) struct Lane<B> {
    /// A stack, so that a surplus stays unused and expires.
    idle: RefCell<Vec<(Exclusive<B>, Time)>>,
    multiplexed: RefCell<Vec<Rc<Multiplexed<B>>>>,
    /// Held while dialing HTTP/2, so that a burst of requests opens one connection.
    pub(super) dialing: tokio::sync::Mutex<()>,
    pub(super) keep_for: Cell<Duration>,
    is_being_reaped: Cell<bool>,
}

impl<B: 'static> Lane<B> {
    pub(super) fn new() -> Rc<Self> {
        let (idle, multiplexed, dialing, keep_for, is_being_reaped) = Default::default();
        Rc::new(Self { idle, multiplexed, dialing, keep_for, is_being_reaped })
    }

    #[inline]
    pub(super) fn take(&self, protocol: Protocol) -> Option<Link<B>> {
        if protocol == Protocol::Http2 {
            let mut links = self.multiplexed.borrow_mut();
            links.retain(|link| !link.is_closed());
            return links.iter().find(|link| link.has_room()).cloned().map(Link::Http2);
        }
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find(|(link, _)| link.sender.is_ready())
            .map(|(link, _)| Link::Http1(link))
    }

    #[inline]
    pub(super) fn keep(self: &Rc<Self>, link: Exclusive<B>) {
        self.idle.borrow_mut().push((link, Time::recent()));
        self.start_reaping();
    }

    pub(super) fn share(self: &Rc<Self>, link: &Rc<Multiplexed<B>>) {
        self.multiplexed.borrow_mut().push(link.clone());
        self.start_reaping();
    }

    /// Its streams go on, but it gets no new ones.
    pub(super) fn retire(&self, link: &Rc<Multiplexed<B>>) {
        self.multiplexed.borrow_mut().retain(|other| !Rc::ptr_eq(other, link));
    }

    #[inline]
    fn start_reaping(self: &Rc<Self>) {
        if !self.is_being_reaped.replace(true) {
            tokio::task::spawn_local(Self::reap(Rc::downgrade(self)));
        }
    }

    async fn reap(lane: Weak<Self>) {
        while let Some(wait) = lane.upgrade().and_then(|lane| lane.close_expired()) {
            tokio::time::sleep(wait).await;
        }
    }

    /// Returns when to look again, if anything is left.
    fn close_expired(&self) -> Option<Duration> {
        let (now, keep_for) = (Time::now(), self.keep_for.get());
        let (mut idle, mut multiplexed) = (self.idle.borrow_mut(), self.multiplexed.borrow_mut());
        idle.retain(|(link, since)| now.since(*since) < keep_for && !link.sender.is_closed());
        multiplexed.retain(|link| link.streams() > 0 || now.since(link.last_used.get()) < keep_for);
        self.is_being_reaped.set(!idle.is_empty() || !multiplexed.is_empty());
        let wait = (keep_for / 8).clamp(Duration::from_millis(10), Duration::from_secs(1));
        self.is_being_reaped.get().then_some(wait)
    }
}
