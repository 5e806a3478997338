//! HTTP/2 on one connection: hyper, with the timeouts and limits that it lacks.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use hyper::rt::Executor;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use pin_project_lite::pin_project;

use super::batch::Batched;
use super::connection::Connection;
use super::io::ClientIo;
use crate::clock::{Alarm, Time};
use crate::fleet::Refusal;
use crate::proxy::{self, Peer, Sending};

const STREAM_WINDOW: u32 = 1 << 20;
/// Bounds what one client can have us hold, and leaves room beside a few stalled uploads.
const CONNECTION_WINDOW: u32 = 8 << 20;

pub(super) async fn serve(connection: &Connection, io: ClientIo) {
    let peer = &connection.peer;
    let traffic = io.traffic.clone();
    let io = Batched::new(io);
    let limits = peer.proxy.limits.get();
    let hyper = Builder::new(Streams(peer.clone()))
        .max_header_list_size(limits.head.size as u32)
        .max_concurrent_streams(limits.http2_streams)
        .max_pending_accept_reset_streams(limits.http2_resets)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .serve_connection(
            TokioIo::new(io.clone()),
            service_fn(|request| proxy::serve(peer, request)),
        );
    let mut hyper = pin!(hyper);

    let mut leaving_since = None;
    poll_fn(|cx| {
        loop {
            if peer.cancellations() > limits.http2_resets {
                peer.proxy.count_refusal(Refusal::Http2Resets);
                return Poll::Ready(());
            }
            let has_ended = hyper.as_mut().poll(cx).is_ready();
            if matches!(io.poll_send(cx), Poll::Ready(Err(_))) || has_ended {
                return Poll::Ready(());
            }
            // Streams end in tasks of their own, so a busy connection has to look again later.
            let idle_since = peer.idle_since().unwrap_or(Time::recent());
            let (blocked_since, timeouts) =
                (traffic.blocked_since.get(), peer.proxy.timeouts.get());
            let blocked_until =
                blocked_since.map_or(Time::NEVER, |since| since.after(timeouts.write));
            if let Some(leaving_since) = leaving_since {
                // The client has been told to go, and may be taking the last of a response.
                let deadline =
                    idle_since.max(leaving_since).after(timeouts.idle.min(timeouts.write));
                return connection.alarm.poll_until(cx, deadline.min(blocked_until));
            }
            let must_leave =
                peer.door.closed_at.get().is_some() || (peer.is_surplus && peer.requests() > 0);
            let deadline = connection.idle_deadline(idle_since).min(blocked_until);
            if !must_leave && connection.alarm.poll_until(cx, deadline).is_pending() {
                return Poll::Pending;
            }
            hyper.as_mut().graceful_shutdown();
            leaving_since = Some(Time::recent());
        }
    })
    .await;
}

/// Runs each stream in a task of its own.
#[derive(Clone)]
struct Streams(Rc<Peer>);

impl<F: Future<Output = ()> + 'static> Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(Guarded { stream, peer: self.0.clone(), stalled: None });
    }
}

pin_project! {
    /// Drops a stream whose client has stopped opening its flow-control window.
    struct Guarded<F> {
        #[pin]
        stream: F,
        peer: Rc<Peer>,
        stalled: Option<(Time, Alarm)>,
    }
}

impl<F: Future<Output = ()>> Future for Guarded<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        this.peer.sending.set(None);
        if this.stream.poll(cx).is_ready() {
            return Poll::Ready(());
        }
        match this.peer.sending.get() {
            Some(Sending::AwaitsClient) => *this.stalled = Some((Time::recent(), Alarm::new())),
            Some(Sending::AwaitsUpstream) => *this.stalled = None,
            None => {}
        }
        let Some((since, alarm)) = this.stalled else { return Poll::Pending };
        alarm.poll_until(cx, since.after(this.peer.proxy.timeouts.get().write))
    }
}
