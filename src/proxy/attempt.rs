//! One try at one upstream, up to the head of its response.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use tracing::debug;

use super::exchange::Exchange;
use super::retry::{Failure, Stage};
use super::streams::Watch;
use super::table::Target;
use super::upload::{RequestBody, State, Upload, UploadGuard};
use super::{Error, fields};
use crate::client::{DialError, Lease, SendError, Wanted};
use crate::clock::Time;
use crate::config::PoolTimeouts;
use crate::fleet::{Hold, UpstreamCounters};

/// How long a head waits for the start of a body of known length. If the upstream dies between
/// the two, the client has seen nothing yet and the request can go elsewhere.
const HEAD_HOLD: Duration = Duration::from_millis(20);

/// Counts a request as in flight at an upstream.
pub(super) struct Seat {
    pub(super) target: Rc<Target>,
    worker: usize,
    _hold: Option<Hold>,
}

impl Seat {
    #[inline]
    pub(super) fn new(target: Rc<Target>, worker: usize, hold: Option<Hold>) -> Self {
        let seat = Self { target, worker, _hold: hold };
        seat.counters().requests.add(1);
        seat.counters().in_flight.add(1);
        seat
    }

    #[inline]
    pub(super) fn counters(&self) -> &UpstreamCounters {
        self.target.upstream.counters.of(self.worker)
    }
}

impl Drop for Seat {
    #[inline]
    fn drop(&mut self) {
        self.counters().in_flight.decrement();
    }
}

/// An upstream's response body, with all that must live as long as it does.
pub(super) struct Answer {
    pub(super) body: Incoming,
    pub(super) first: Option<Frame<Bytes>>,
    pub(super) lease: Lease<RequestBody>,
    pub(super) seat: Seat,
    /// For how long it may be silent.
    pub(super) patience: Duration,
    pub(super) upload: Option<UploadGuard>,
    pub(super) watch: Option<Watch>,
}

pub(super) struct Attempt<'a> {
    pub(super) exchange: &'a Exchange,
    pub(super) timeouts: &'a PoolTimeouts,
    pub(super) wanted: Wanted,
    pub(super) upload: Option<&'a Rc<Upload>>,
    pub(super) may_reuse: bool,
    pub(super) idempotent: bool,
    pub(super) upgrades: bool,
}

impl Attempt<'_> {
    pub(super) async fn run(
        &self,
        seat: Seat,
        request: Request<RequestBody>,
    ) -> Result<Response<Answer>, Failure> {
        let connections = &seat.target.connections;
        let mut lease = match self.may_reuse.then(|| connections.reuse(self.wanted)).flatten() {
            Some(lease) => lease,
            // Boxed, because dialing is rare and its state would swell every request's future.
            None => match Box::pin(connections.open(self.wanted, self.timeouts)).await {
                Ok(lease) => lease,
                Err(error) => return Err(unreachable(&error, &seat)),
            },
        };

        let sent_at = Time::recent();
        let answered = {
            let sending = pin!(lease.link.send(request));
            self.exchange.alarm.limit(|| self.deadline(sent_at), sending).await
        };
        let mut response = match answered {
            Some(Ok(response)) => response,
            Some(Err(error)) => return Err(self.broken(&error, lease.reused, &seat)),
            None => return Err(self.timed_out(lease, &seat)),
        };

        let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let protocols = switches.then(|| response.headers().get(http::header::UPGRADE).cloned());
        let hop = fields::strip(response.headers_mut(), |_| false);
        match protocols {
            Some(Some(protocols)) if self.upgrades => {
                fields::ask_to_upgrade(response.headers_mut(), protocols);
            }
            None if !hop.has_unknown_coding => {}
            _ => return Err(fail(Error::Malformed, Stage::Sent, &seat)),
        }

        let mut first = None;
        if self.idempotent && response.body().size_hint().exact().is_some_and(|length| length > 0) {
            let frame = poll_fn(|cx| Pin::new(response.body_mut()).poll_frame(cx));
            let until = Time::recent().after(HEAD_HOLD);
            first = match self.exchange.alarm.limit(|| until, frame).await.flatten() {
                Some(Err(_)) => return Err(fail(Error::Incomplete, Stage::Sent, &seat)),
                frame => frame.and_then(Result::ok),
            };
        }
        seat.counters().responses.count(response.status().as_u16());
        let patience = if switches { self.timeouts.tunnel } else { self.timeouts.response_body };
        Ok(response.map(|body| Answer {
            body,
            first,
            lease,
            seat,
            patience,
            upload: None,
            watch: None,
        }))
    }

    /// An upload that keeps moving is never cut, and one that stalls is timed by whose turn it is.
    #[inline]
    fn deadline(&self, sent_at: Time) -> Time {
        let Some(upload) = self.upload else { return sent_at.after(self.timeouts.response_head) };
        let since = upload.progress().max(sent_at);
        let for_client = self.exchange.peer.proxy.timeouts.get().request_body;
        let own = match upload.state() {
            State::AwaitsClient => for_client,
            _ => self.timeouts.response_head,
        };
        // The turn can change without waking this task, so look again when the other could be up.
        let soonest = for_client.min(self.timeouts.response_head);
        since.after(own).min(Time::recent().after(soonest))
    }

    #[cold]
    fn broken(&self, error: &SendError, reused: bool, seat: &Seat) -> Failure {
        if let Some(State::Failed(error)) = self.upload.map(|upload| upload.state()) {
            return Failure { error, stage: Stage::Hopeless };
        }
        let stage = match error {
            SendError::Unsent => Stage::Unsent,
            SendError::Broken if reused => Stage::Stale,
            _ => Stage::Sent,
        };
        fail(error.into(), stage, seat)
    }

    #[cold]
    fn timed_out(&self, lease: Lease<RequestBody>, seat: &Seat) -> Failure {
        if self.upload.is_some_and(|upload| upload.state() == State::AwaitsClient) {
            return Failure { error: Error::RequestTimeout, stage: Stage::Hopeless };
        }
        lease.distrust();
        fail(Error::ResponseTimeout, Stage::Sent, seat)
    }
}

#[cold]
fn unreachable(error: &DialError, seat: &Seat) -> Failure {
    debug!(upstream = seat.target.upstream.name, "cannot connect: {error}");
    match error {
        DialError::Shortage(_) => Failure { error: error.into(), stage: Stage::Hopeless },
        _ => fail(error.into(), Stage::Unreachable, seat),
    }
}

#[cold]
fn fail(error: Error, stage: Stage, seat: &Seat) -> Failure {
    seat.counters().errors.add(1);
    Failure { error, stage }
}
