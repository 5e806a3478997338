//! The record of one request, which becomes metrics and a log line when it is dropped.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::header::HOST;
use http::{HeaderValue, Request, Version};
use http_body::Body;

use super::peer::Busy;
use super::table::{Ledger, LocalPool, Target};
use super::{Error, Peer, forwarding};
use crate::clock::{Alarm, Time};
use crate::key::KeySource;
use crate::log::{AccessLine, Outcome, RequestFacts};
use crate::pool::{Pick, Reason};

/// nginx's status for a client that left before its answer.
const CLIENT_LEFT: u16 = 499;

pub(super) struct Exchange {
    pub(super) peer: Busy,
    /// The peer, or the client behind it if it is a trusted proxy.
    pub(super) client: IpAddr,
    pub(super) version: Version,
    pub(super) alarm: Alarm,
    started: Time,
    record: RefCell<Record>,
    pub(super) bytes: Cell<u64>,
    pub(super) error: Cell<Option<Error>>,
    /// Whether the response ended without the client cutting it short.
    pub(super) finished: Cell<bool>,
}

#[derive(Default)]
struct Record {
    line: Option<AccessLine>,
    ledger: Option<Rc<Ledger>>,
    target: Option<(Rc<Target>, Reason)>,
    attempts: u32,
    head: Option<(u16, Duration)>,
}

impl Exchange {
    #[inline]
    pub(super) fn begin(peer: &Rc<Peer>, request: &Request<impl Body>) -> Box<Self> {
        let started = Time::now();
        peer.count_request();
        peer.has_unread_body.set(!request.body().is_end_stream());
        let client = match peer.is_trusted_proxy() {
            true => forwarding::client_ip(request.headers(), peer.ip, |ip| {
                peer.door.config.borrow().trusts(ip)
            }),
            false => peer.ip,
        };
        Box::new(Self {
            peer: Busy::new(peer),
            client,
            version: request.version(),
            alarm: Alarm::new(),
            started,
            record: RefCell::default(),
            bytes: 0.into(),
            error: None.into(),
            finished: false.into(),
        })
    }

    /// Notes what was asked for, leaving out the query and whatever may be a key.
    #[inline]
    pub(super) fn describe<B>(
        &self,
        request: &Request<B>,
        routed: Option<(&LocalPool, Option<&Pick>)>,
    ) {
        let mut record = self.record.borrow_mut();
        record.ledger = routed.map(|(pool, _)| pool.ledger.clone());
        let Some(format) = self.peer.proxy.log_format.get() else { return };
        let mut path = request.uri().path();
        let mut host = request.headers().get(HOST).map_or(&b""[..], HeaderValue::as_bytes);
        match routed {
            Some((pool, pick)) => {
                let giver = pick.and_then(|pick| pick.source);
                let sources = || pool.pool.sources().iter().zip(0..);
                let mask = sources()
                    .find_map(|(source, at)| source.mask_for_path(path, giver == Some(at)));
                path = mask.unwrap_or(path);
                if sources().any(|(source, at)| source.is_host() && giver == Some(at)) {
                    host = b"{host}";
                }
            }
            // It could have been meant for any pool.
            None => {
                if self.peer.proxy.has_key_source(|source| source.reads(path)) {
                    path = "{path}";
                }
                if self.peer.proxy.has_key_source(KeySource::is_host) {
                    host = b"{host}";
                }
            }
        }
        let protocol = match self.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            _ => "HTTP/1.1",
        };
        let behind_proxy = (self.client != self.peer.ip).then(|| forwarding::ip_value(self.client));
        let client = behind_proxy.as_ref().unwrap_or(&self.peer.ip_text).as_bytes();
        let facts =
            RequestFacts { client, method: request.method().as_str(), host, path, protocol };
        record.line = Some(AccessLine::begin(format, &facts));
    }

    #[inline]
    pub(super) fn note_attempt(&self, target: &Rc<Target>, reason: Reason) {
        let mut record = self.record.borrow_mut();
        record.target = Some((target.clone(), reason));
        record.attempts += 1;
    }

    #[inline]
    pub(super) fn note_head(&self, status: u16) {
        let until_head = Time::now().since(self.started);
        let mut record = self.record.borrow_mut();
        record.head = Some((status, until_head));
        match (&record.ledger, self.error.get()) {
            (Some(ledger), _) => {
                ledger.counters().responses.count(status);
                ledger.counters().count_latency(until_head);
                if let Some((_, reason)) = record.target {
                    ledger.counters().reasons[reason as usize].add(1);
                }
            }
            (None, Some(error)) => self.peer.proxy.count_refusal(error.as_refusal()),
            (None, None) => {}
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if !self.finished.get() {
            self.peer.count_cancellation();
        }
        let record = self.record.get_mut();
        let Some(line) = &record.line else { return };
        let cut_short = (!self.finished.get()).then_some("client_left");
        let outcome = Outcome {
            status: record.head.map_or(CLIENT_LEFT, |(status, _)| status),
            bytes: self.bytes.get(),
            pool: record.ledger.as_ref().map(|ledger| &*ledger.state.name),
            upstream: record.target.as_ref().map(|(target, _)| &*target.upstream.name),
            reason: record.target.as_ref().map(|(_, reason)| reason.as_str()),
            attempts: record.attempts,
            until_head: record.head.map(|(_, until_head)| until_head),
            duration: Time::now().since(self.started),
            error: self.error.get().map(Error::cause).or(cut_short),
        };
        self.peer.proxy.log.write(line, &outcome);
    }
}
