//! HTTP/1 on one connection: hyper, with the timeouts and the careful close that it lacks.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::connection::Connection;
use super::io::{ClientIo, Traffic};
use crate::clock::Time;
use crate::fleet::Refusal;
use crate::proxy;

/// After this long without a request, a connection gives up its buffers.
const PARK_AFTER: Duration = Duration::from_millis(30);
/// How often a connection that is in use looks whether it still is.
const RECHECK: Duration = Duration::from_secs(1);

const REQUEST_TIMEOUT: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nconnection: close\r\n\
    proxy-status: ringway; error=http_request_error\r\ncontent-length: 0\r\n\r\n";

enum End {
    Finished(hyper::Result<()>),
    Expired(Phase),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Idle,
    ReadingHead,
    Busy,
    Blocked,
}

/// Serves requests until the connection ends, or goes quiet and is handed back.
pub(super) async fn serve(connection: &Connection, mut io: ClientIo) -> Option<ClientIo> {
    io.stays_open = true;
    let peer = &connection.peer;
    let traffic = io.traffic.clone();
    let head = peer.proxy.limits.get().head;
    let mut builder = Builder::new();
    builder.max_header_size(head.size).max_buf_size(head.buffer_size()).header_read_timeout(None);
    if let Some(fields) = head.fields {
        builder.max_headers(fields);
    }
    let service = service_fn(|request| proxy::serve(peer, request));
    let mut hyper = builder.serve_connection(TokioIo::new(io), service);

    let mut watch = Watch::new(connection, &traffic);
    let end = poll_fn(|cx| {
        if let Poll::Ready(result) = Pin::new(&mut hyper).poll(cx) {
            return Poll::Ready(End::Finished(result));
        }
        let (phase, deadline) = watch.look();
        connection.alarm.poll_until(cx, deadline).map(|()| End::Expired(phase))
    })
    .await;

    let parts = hyper.into_parts();
    let mut io = parts.io.into_inner();
    io.stays_open = false;
    io.unread(&parts.read_buf);
    drop(parts.read_buf);
    let tunnel = peer.tunnel.take();
    let mut may_be_sending = peer.has_unread_body.get() || !io.ahead.is_empty();
    match end {
        End::Expired(Phase::Idle) => return Some(io),
        End::Expired(Phase::Busy | Phase::Blocked) => peer.needs_reset.set(true),
        End::Expired(Phase::ReadingHead) => {
            peer.proxy.count_refusal(Refusal::HeadTimeout);
            let now = Time::recent();
            connection.alarm.limit(|| now, io.write_all(REQUEST_TIMEOUT)).await;
            // No lingering: a client that trickles would only keep its connection for longer.
            may_be_sending = false;
        }
        End::Finished(Ok(())) => {
            if let Some(tunnel) = tunnel {
                let seen = || (traffic.last_moved.get(), traffic.written.get());
                Box::pin(tunnel.run(&mut io, seen)).await;
            }
        }
        End::Finished(Err(error)) if error.is_parse() => {
            let large = error.is_parse_too_large();
            peer.proxy.count_refusal(if large {
                Refusal::HeadTooLarge
            } else {
                Refusal::BadRequest
            });
            may_be_sending = true;
        }
        End::Finished(Err(_)) => {}
    }
    connection.close(io, may_be_sending).await;
    None
}

/// Works out from the outside what hyper is waiting for.
struct Watch<'c> {
    connection: &'c Connection,
    traffic: &'c Traffic,
    /// The counts of requests and of reads when last looked at.
    seen: (u64, u64),
    head_since: Option<Time>,
}

impl<'c> Watch<'c> {
    fn new(connection: &'c Connection, traffic: &'c Traffic) -> Self {
        let seen = (connection.peer.requests(), traffic.reads.get());
        Self { connection, traffic, seen, head_since: None }
    }

    #[inline]
    fn look(&mut self) -> (Phase, Time) {
        let peer = &self.connection.peer;
        let before = std::mem::replace(&mut self.seen, (peer.requests(), self.traffic.reads.get()));
        let idle_since = peer.idle_since();
        if self.seen.0 != before.0 {
            self.head_since = None;
        } else if self.seen.1 != before.1 && idle_since.is_some() {
            self.head_since.get_or_insert(Time::recent());
        }

        let timeouts = || peer.proxy.timeouts.get();
        match (self.traffic.blocked_since.get(), idle_since, self.head_since) {
            (Some(since), ..) => (Phase::Blocked, since.after(timeouts().write)),
            // The exchange has timeouts of its own.
            (_, None, _) => (Phase::Busy, Time::recent().after(RECHECK)),
            (_, Some(_), Some(since)) => (Phase::ReadingHead, since.after(timeouts().request_head)),
            (_, Some(since), None) => (Phase::Idle, since.after(PARK_AFTER)),
        }
    }
}
