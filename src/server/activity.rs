//! What the requests on one connection are doing, which its timeouts and its close go by.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::small_frames::SmallFrames;
use crate::clock::Time;

#[derive(Default)]
pub(super) struct Activity {
    busy: Cell<u32>,
    idle_since: Cell<Time>,
    pub(super) requests: Cell<u64>,
    /// The client may still be sending a body that nobody is going to read.
    pub(super) has_unread_body: Cell<bool>,
    /// The connection closes as soon as the response has been written.
    pub(super) is_last_response: Cell<bool>,
    /// Only a reset can tell this client that its response is not whole.
    pub(super) needs_reset: Cell<bool>,
    /// What the HTTP/2 stream that was polled last is waiting for.
    pub(super) awaited: Cell<Option<Awaited>>,
    /// Parts of responses that HTTP/2 has taken and not yet written.
    pub(super) queued: Cell<u32>,
    pub(super) small_frames: SmallFrames,
    /// Since when, and how many.
    cancellations: Cell<(Time, usize)>,
}

#[derive(Clone, Copy)]
pub(super) enum Awaited {
    Upstream,
    Client,
}

impl Activity {
    pub(super) fn new() -> Rc<Self> {
        Rc::new(Self { idle_since: Time::recent().into(), ..Self::default() })
    }

    /// Since when nothing has been going on, or `None` if something is.
    #[inline]
    pub(super) fn idle_since(&self) -> Option<Time> {
        (self.busy.get() == 0).then(|| self.idle_since.get())
    }

    /// Whether all that is left to do is to write what hyper holds, and close.
    #[inline]
    pub(super) fn has_ended_last_response(&self) -> bool {
        self.is_last_response.get() && self.busy.get() == 0
    }

    /// In the current second.
    pub(super) fn cancellations(&self) -> usize {
        self.cancellations.get().1
    }

    #[cold]
    fn count_cancellation(&self) {
        let now = Time::recent();
        self.cancellations.set(match self.cancellations.get() {
            (since, count) if now.since(since) < Duration::from_secs(1) => (since, count + 1),
            _ => (now, 1),
        });
    }
}

/// Keeps a connection from counting as idle.
pub(super) struct Busy {
    pub(super) activity: Rc<Activity>,
    /// Whether dropping it now means that the client cancelled a request.
    pub(super) is_unfinished: bool,
}

impl Busy {
    #[inline]
    pub(super) fn new(activity: &Rc<Activity>, is_unfinished: bool) -> Self {
        activity.busy.update(|busy| busy + 1);
        Self { activity: activity.clone(), is_unfinished }
    }
}

impl Drop for Busy {
    #[inline]
    fn drop(&mut self) {
        self.activity.busy.update(|busy| busy - 1);
        self.activity.idle_since.set(Time::recent());
        if self.is_unfinished {
            self.activity.count_cancellation();
        }
    }
}
