//! Sends a request to its upstream, or failing that along the key's preference list.

use std::rc::Rc;

use http::header::{CONNECTION, HOST, TE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body;

use super::attempt::{Answer, Attempt, Seat};
use super::exchange::Exchange;
use super::retry::{Failure, Next, Retries, Stage};
use super::source::Source;
use super::table::LocalPool;
use super::upload::{RequestBody, State, Upload, UploadGuard};
use super::{Error, fields, forwarding, session, streams};
use crate::client::Wanted;
use crate::config::{OnMove, Protocol};
use crate::fleet::Fault;
use crate::pool::{KeptKey, Pick, Reason};

/// A request that is ready to be sent.
pub(super) struct Journey {
    pool: Rc<LocalPool>,
    /// Without the forwarding fields, which each attempt adds.
    head: Parts,
    upload: Option<UploadGuard>,
    pick: Pick,
    upstream: usize,
    wanted: Wanted,
    upgrades: bool,
    /// Whether the peer is a trusted proxy.
    trusted: bool,
    /// Known only if a cookie may be issued.
    came_over_tls: bool,
    /// The key's previous upstream, while handoff lasts.
    previous: Option<String>,
    /// Only if a stream has to follow it.
    key: Option<KeptKey>,
}

impl Journey {
    /// Boxed, because hyper moves the future that holds it several times.
    #[inline]
    pub(super) fn prepare(
        mut request: Request<Source>,
        pool: &Rc<LocalPool>,
        exchange: &Exchange,
    ) -> Result<Box<Self>, Error> {
        let pick = request.extensions_mut().remove::<Pick>();
        exchange.describe(&request, Some((pool, pick.as_ref())));
        let pick = pick.ok_or(Error::NoUpstream)?;
        let upstream = pick.upstream.ok_or(Error::NoUpstream)?;
        let config = &pool.served.config;
        let previous =
            (!config.handoff.is_zero()).then(|| pool.pool.previous_upstream(&pick, &request));
        let key = (config.on_move == OnMove::Close)
            .then(|| pool.pool.key_of(&pick, &request, config.layout));
        let key = key.flatten();

        let (mut head, body) = request.into_parts();
        let trusted = exchange.peer.is_trusted_proxy();
        let hop = fields::strip(&mut head.headers, |name| {
            // hyper has answered `Expect` by the time that the body is read.
            matches!(name, "expect" | "ringway-previous-upstream")
                || (!trusted && forwarding::is_claim(name))
        });
        let upgrade = hop.upgrade.filter(|_| head.version == Version::HTTP_11);
        let upgrades = upgrade.is_some();
        // HTTP/2 has no upgrades, so those take an HTTP/1 connection in any pool.
        let protocol = if upgrades { Protocol::Http1 } else { config.protocol };
        if let Some(protocols) = upgrade {
            fields::ask_to_upgrade(&mut head.headers, protocols);
        } else if hop.takes_trailers {
            head.headers.insert(TE, HeaderValue::from_static("trailers"));
            if protocol == Protocol::Http1 {
                head.headers.insert(CONNECTION, HeaderValue::from_static("te"));
            }
        }

        let upload = (!body.is_end_stream()).then(|| {
            if protocol == Protocol::Http1 && body.size_hint().exact().is_none() {
                // Without this, hyper sends a GET as if it had no body.
                head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            // An HTTP/2 upstream can turn down any request after its body has begun.
            let keeps = head.method.is_idempotent() || protocol == Protocol::Http2;
            UploadGuard(Upload::new(body, &exchange.peer, keeps))
        });
        let wanted = Wanted { hash: pick.hash, protocol };
        Ok(Box::new(Self {
            pool: pool.clone(),
            trusted,
            came_over_tls: false,
            head,
            upload,
            pick,
            upstream,
            wanted,
            upgrades,
            previous: previous.flatten(),
            key,
        }))
    }

    pub(super) async fn travel(&mut self, exchange: &Exchange) -> Result<Response<Answer>, Error> {
        let pool = &*self.pool.clone();
        let config = &pool.served.config;
        let mut retries = Retries::default();
        pool.ledger.budget.earn(&config.retry);
        loop {
            let seat = self.take_seat(pool, exchange, &retries);
            let request = self.next_request(&seat, exchange)?;
            let upload = self.upload.as_ref().map(|guard| &guard.0);
            let attempt = Attempt {
                exchange,
                timeouts: &config.timeouts,
                wanted: self.wanted,
                upload,
                may_reuse: retries.reconnects == 0,
                idempotent: self.head.method.is_idempotent(),
                upgrades: self.upgrades,
            };
            match attempt.run(seat, request).await {
                Ok(response) => return Ok(self.arrive(response, pool, exchange)),
                Err(failure) => self.recover(&failure, &mut retries, pool)?,
            }
        }
    }

    /// Counts the request as load, on another upstream if `max_load` leaves this one no room.
    #[inline]
    fn take_seat(&mut self, pool: &LocalPool, exchange: &Exchange, retries: &Retries) -> Seat {
        let hold = pool.served.config.max_load.map(|max_load| {
            let is_free = self.pick.reason != Reason::Pinned && retries.reconnects == 0;
            let may_move = |other| is_free && !retries.tried.contains(&other);
            let (index, hold) = pool.served.hold(max_load, self.pick.hash, self.upstream, may_move);
            if index != self.upstream {
                self.divert(index, Reason::Overloaded, pool);
            }
            hold
        });
        let target = &pool.targets[self.upstream];
        exchange.note_attempt(target, self.pick.reason);
        Seat::new(target.clone(), exchange.peer.proxy.worker, hold)
    }

    fn divert(&mut self, index: usize, reason: Reason, pool: &LocalPool) {
        let is_known =
            self.pick.has_key() && !self.pick.session.as_ref().is_some_and(|it| it.is_new);
        if is_known && !pool.served.config.handoff.is_zero() {
            let name = |index| pool.pool.ring().name(index);
            let previous = self.previous.take().unwrap_or_else(|| name(self.upstream).into());
            self.previous = Some(previous).filter(|previous| previous != name(index));
        }
        if self.pick.has_key() {
            self.pick.reason = reason;
        }
        self.upstream = index;
    }

    /// Hands out the head, and keeps a copy for another attempt.
    #[inline]
    fn next_request(
        &mut self,
        seat: &Seat,
        exchange: &Exchange,
    ) -> Result<Request<RequestBody>, Error> {
        let body = self.upload.as_ref().map(|guard| guard.0.read()).unwrap_or_default();
        let mut request = Request::new(body);
        *request.method_mut() = self.head.method.clone();
        *request.uri_mut() = self.head.uri.clone();
        // The original goes, because hyper reuses its room for the response.
        *request.headers_mut() = self.head.headers.clone();
        std::mem::swap(request.headers_mut(), &mut self.head.headers);
        let Exchange { peer, client, version, .. } = exchange;
        forwarding::add(request.headers_mut(), peer, self.trusted, *client, *version);
        self.came_over_tls =
            self.pick.session.is_some() && forwarding::came_over_tls(request.headers());
        if let Some(name) =
            self.previous.as_deref().and_then(|name| HeaderValue::from_bytes(name.as_bytes()).ok())
        {
            request.headers_mut().insert(fields::PREVIOUS_UPSTREAM, name);
        }
        if self.head.version == Version::HTTP_10 || self.wanted.protocol == Protocol::Http2 {
            address(&mut request, seat, self.wanted.protocol)?;
        }
        Ok(request)
    }

    #[inline]
    fn arrive(
        &mut self,
        mut response: Response<Answer>,
        pool: &LocalPool,
        exchange: &Exchange,
    ) -> Response<Answer> {
        let status = response.status();
        if status.as_u16() < 400 || !pool.served.config.passive.statuses.contains(status) {
            pool.targets[self.upstream].upstream.note_success();
        } else if status == StatusCode::INTERNAL_SERVER_ERROR && self.pick.has_key() {
            self.blame(Fault::ForKey(self.pick.hash), pool);
        } else {
            self.blame(Fault::NoAnswer, pool);
        }
        if let Some(session) = &self.pick.session
            && let Some(cookie) = pool.pool.cookie()
            && let Some(value) = cookie.issue(session, self.upstream, self.came_over_tls)
        {
            session::set_cookie(response.headers_mut(), value);
        }
        if let Some(key) = self.key.take()
            && streams::is_stream(&response)
        {
            let served_by = pool.targets[self.upstream].upstream.clone();
            response.body_mut().watch =
                streams::watch(&exchange.peer.proxy, &pool.ledger, key, &self.pick, served_by);
        }
        response.body_mut().upload = self.upload.take();
        response
    }

    /// Decides on the next attempt, or gives up.
    #[cold]
    fn recover(
        &mut self,
        failure: &Failure,
        retries: &mut Retries,
        pool: &LocalPool,
    ) -> Result<(), Error> {
        match failure.stage {
            Stage::Unreachable => self.blame(Fault::Unreachable, pool),
            Stage::Sent => self.blame(Fault::NoAnswer, pool),
            Stage::Unsent | Stage::Stale | Stage::Hopeless => {}
        }
        if self.upload.as_ref().is_some_and(|guard| !guard.0.can_replay()) {
            return Err(failure.error);
        }
        let (config, ledger) = (&pool.served.config.retry, &pool.ledger);
        match retries.after(failure, self.head.method.is_idempotent(), config, &ledger.budget) {
            Next::SameUpstream => {}
            Next::OtherUpstream => {
                retries.tried.push(self.upstream);
                let untried = |index| !retries.tried.contains(&index);
                let next = pool.pool.view().placement().next(self.pick.hash, untried);
                self.divert(next.ok_or(failure.error)?, Reason::Failover, pool);
            }
            Next::OverBudget => {
                ledger.counters().retries_over_budget.add(1);
                return Err(failure.error);
            }
            Next::GiveUp => return Err(failure.error),
        }
        ledger.counters().retries.add(1);
        Ok(())
    }

    fn blame(&self, fault: Fault, pool: &LocalPool) {
        let config = &pool.served.config;
        // The upstream may have tired of a stalled upload, or not speak the HTTP/1 of an upgrade.
        let may_be_the_clients = self.wanted.protocol != config.protocol
            || self.upload.as_ref().is_some_and(|guard| guard.0.state() == State::AwaitsClient);
        let passive = &config.passive;
        if passive.enabled
            && !may_be_the_clients
            && pool.targets[self.upstream].upstream.note_failure(fault) >= passive.failures
        {
            pool.served.state.stir();
        }
    }
}

/// Gives a request the host that HTTP/1.0 may leave out, in the place that `protocol` wants it.
fn address<B>(request: &mut Request<B>, seat: &Seat, protocol: Protocol) -> Result<(), Error> {
    let endpoint = seat.target.connections.endpoint();
    let host = match request.headers_mut().remove(HOST) {
        Some(host) => host,
        None => endpoint.authority().try_into().map_err(|_| Error::BadHost)?,
    };
    if protocol == Protocol::Http1 {
        request.headers_mut().insert(HOST, host);
        return Ok(());
    }
    let mut uri = std::mem::take(request.uri_mut()).into_parts();
    uri.scheme = Some(endpoint.scheme());
    uri.authority = Some(host.as_bytes().try_into().map_err(|_| Error::BadHost)?);
    *request.uri_mut() = uri.try_into().map_err(|_| Error::BadTarget)?;
    *request.version_mut() = Version::HTTP_2;
    Ok(())
}
