//! One client connection: what both protocols need of it, and how it closes.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::activity::Activity;
use super::io::{ClientIo, Traffic};
use super::socket::Listener;
use crate::clock::{Alarm, Time};
use crate::config::Timeouts;
use crate::net::Stream;
use crate::proxy::{ClientInfo, ListenerSettings, Proxy, Tunnel};

/// A client whose connection is to end gets this long for a request that may be on its way.
/// Closing at once would lose that request.
pub(super) const LAST_CALL: Duration = Duration::from_millis(500);
/// A lingering close ends once the client has been quiet for this long.
const LINGER_QUIET: Duration = Duration::from_secs(2);

/// A listener as one worker sees it.
pub(super) struct LocalListener {
    pub(super) proxy: Rc<Proxy>,
    pub(super) settings: ListenerSettings,
    pub(super) port: u16,
    /// When it stopped accepting. Its connections then finish what they have, and close.
    pub(super) closed_at: Cell<Option<Time>>,
}

impl LocalListener {
    pub(super) fn new(Listener { config, socket, .. }: &Listener, proxy: &Rc<Proxy>) -> Rc<Self> {
        let settings = Rc::new(RefCell::new(config.clone()));
        let port = socket.local_addr().unwrap_or(config.address).port();
        Rc::new(Self { proxy: proxy.clone(), settings, port, closed_at: None.into() })
    }
}

pub(super) struct Connection {
    pub(super) listener: Rc<LocalListener>,
    pub(super) client: Rc<ClientInfo>,
    pub(super) activity: Rc<Activity>,
    /// What follows a 101, once hyper has sent that.
    pub(super) tunnel: Cell<Option<Tunnel>>,
    pub(super) alarm: Alarm,
}

impl Connection {
    #[inline]
    pub(super) fn timeouts(&self) -> Timeouts {
        self.client.worker.timeouts.get()
    }

    #[inline]
    pub(super) fn is_closing(&self) -> bool {
        self.client.is_surplus || self.listener.closed_at.get().is_some()
    }

    /// When a connection that has had nothing to do `since` then is given up.
    pub(super) fn idle_deadline(&self, since: Time) -> Time {
        let patience = match self.activity.requests.get() {
            _ if self.client.is_surplus => 2 * LAST_CALL,
            0 => self.timeouts().request_head,
            _ => self.timeouts().idle,
        };
        let last_call = self.listener.closed_at.get().map(|at| at.max(since).after(LAST_CALL));
        since.after(patience).min(last_call.unwrap_or(Time::NEVER))
    }

    /// When a client that takes nothing is given up, if writing is blocked. Until then this is
    /// always a little ahead, since only trying to write shows whether the client has moved.
    #[inline]
    pub(super) fn write_deadline(&self, traffic: &Traffic) -> Option<Time> {
        let since = traffic.blocked_since.get()?;
        let patience = self.timeouts().write;
        Some(since.after(patience).min(Time::recent().after(patience / 8)))
    }

    /// Returns whether more of a request came.
    pub(super) async fn await_request(&self, io: &mut ClientIo, since: Time) -> bool {
        let more = poll_fn(|cx| io.poll_read_ahead(cx));
        self.alarm.limit(|| self.idle_deadline(since), more).await == Some(true)
    }

    /// Closing with bytes unread sends a reset, which can overtake our answer. So if the client
    /// `may_be_sending`, this reads on for a while.
    pub(super) async fn close(&self, mut io: ClientIo, may_be_sending: bool) {
        if self.activity.needs_reset.get() {
            return io.stream.reset_on_drop();
        }
        if !may_be_sending && let Stream::Tcp(tcp) = &io.stream {
            // A close would discard what is held back for the FIN, if stray bytes have come.
            if tcp.is_ending && !io.stream.is_silent(true) {
                _ = io.stream.shutdown().await;
            }
            return;
        }
        let end = Time::now().after(self.timeouts().linger);
        let traffic = io.traffic.clone();
        traffic.last_written.set(Time::recent());
        let deadline = || traffic.last_moved().after(LINGER_QUIET).min(end);
        let linger = async {
            if io.shutdown().await.is_ok() && may_be_sending {
                io.discard_rest().await;
            }
        };
        self.alarm.limit(deadline, linger).await;
    }
}
