//! The response on its way to the client.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};

use super::attempt::Answer;
use super::exchange::Exchange;
use super::tunnel::Tunnel;
use super::upload::State;
use super::{Error, Sending};
use crate::clock::{Alarm, Time};

/// `None` is the empty body of a 101, whose exchange goes on as a tunnel.
pub(crate) struct ResponseBody(Option<Box<Delivery>>);

struct Delivery {
    /// Goes out before anything from `answer`.
    ready: Option<Frame<Bytes>>,
    answer: Option<Answer>,
    waiting_since: Option<Time>,
    ended: bool,
    is_success: bool,
    exchange: Box<Exchange>,
}

#[inline]
pub(super) fn respond(
    exchange: Box<Exchange>,
    outcome: Result<Response<Answer>, Error>,
) -> Response<ResponseBody> {
    let (mut head, ready, answer) = match outcome {
        Ok(response) => {
            let (head, mut answer) = response.into_parts();
            (head, answer.first.take(), Some(answer))
        }
        Err(error) => {
            exchange.error.set(Some(error));
            let (head, text) = error.to_response().into_parts();
            (head, Some(Frame::data(text)), None)
        }
    };
    exchange.note_head(head.status.as_u16());
    // An upstream's HTTP/1.0 would turn off chunking and keep-alive on this leg.
    head.version = Version::HTTP_11;

    let peer = &exchange.peer;
    peer.sending.set(Some(Sending::AwaitsClient));
    let answer = match answer {
        Some(answer) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
            let peer = std::rc::Rc::clone(peer);
            peer.tunnel.set(Some(Tunnel::new(head.extensions.remove(), answer, exchange)));
            return Response::from_parts(head, ResponseBody(None));
        }
        other => other,
    };
    let is_success = head.status.is_success();
    let refuses_upload = !is_success && peer.has_unread_body.get();
    if (refuses_upload || peer.is_closing()) && exchange.version != Version::HTTP_2 {
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    let delivery =
        Delivery { ready, answer, waiting_since: None, ended: false, is_success, exchange };
    Response::from_parts(head, ResponseBody(Some(Box::new(delivery))))
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    #[inline]
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(delivery) = &mut self.0 else { return Poll::Ready(None) };
        let polled = delivery.poll_frame(cx);
        let exchange = &delivery.exchange;
        let waits_for =
            if polled.is_ready() { Sending::AwaitsClient } else { Sending::AwaitsUpstream };
        exchange.peer.sending.set(Some(waits_for));
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            exchange.bytes.update(|bytes| bytes + frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        polled
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|delivery| delivery.ready.is_none() && delivery.has_it_all())
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        let Some(delivery) = &self.0 else { return SizeHint::with_exact(0) };
        let ready = delivery.ready.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len) as u64;
        let rest =
            delivery.answer.as_ref().map_or(Some(0), |answer| answer.body.size_hint().exact());
        rest.map(|rest| SizeHint::with_exact(ready + rest)).unwrap_or_default()
    }
}

impl Delivery {
    #[inline]
    fn has_it_all(&self) -> bool {
        self.ended || self.answer.as_ref().is_none_or(|answer| answer.body.is_end_stream())
    }

    #[inline]
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if let Some(frame) = self.ready.take() {
            return Poll::Ready(Some(Ok(frame)));
        }
        let Some(answer) = &mut self.answer else { return Poll::Ready(None) };
        if let Some(error) = self.exchange.error.get() {
            return Poll::Ready(Some(Err(error)));
        }
        let moves_at = answer.watch.as_ref().map_or(Time::NEVER, |watch| watch.closes_at(cx));
        if moves_at <= Time::recent() {
            return self.cut(Error::KeyMoved, cx);
        }
        match Pin::new(&mut answer.body).poll_frame(cx) {
            Poll::Ready(Some(Err(_))) => self.cut(Error::Incomplete, cx),
            Poll::Ready(frame) => {
                let frame = frame.and_then(Result::ok);
                self.ended = frame.as_ref().is_none_or(Frame::is_trailers);
                self.waiting_since = None;
                Poll::Ready(frame.map(Ok))
            }
            Poll::Pending => {
                // A stream that moves in either direction is alive.
                let sent = answer.upload.as_ref().map(|guard| guard.0.progress());
                let since = *self.waiting_since.get_or_insert_with(Time::recent);
                let deadline = since.max(sent.unwrap_or(since)).after(answer.patience);
                std::task::ready!(self.exchange.alarm.poll_until(cx, deadline.min(moves_at)));
                self.cut(Error::ResponseTimeout, cx)
            }
        }
    }

    /// Fails at the next poll, so that hyper first sends what it has been given.
    #[cold]
    fn cut<T>(&mut self, error: Error, cx: &mut Context<'_>) -> Poll<T> {
        let upload = self.answer.as_ref().and_then(|answer| answer.upload.as_ref());
        let error = match (upload.map(|guard| guard.0.state()), &self.answer) {
            (Some(State::Failed(clients_fault)), _) => clients_fault,
            (_, Some(answer)) if error != Error::KeyMoved => {
                answer.seat.counters().errors.add(1);
                error
            }
            _ => error,
        };
        self.exchange.error.set(Some(error));
        // To HTTP/1.0, a close is how a whole body ends.
        self.exchange.peer.needs_reset.set(self.exchange.version == Version::HTTP_10);
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let failed = self.exchange.error.get().is_some();
        let is_whole = self.has_it_all();
        self.exchange.finished.set(failed || is_whole);
        let Some(answer) = self.answer.take().filter(|_| is_whole && !failed) else { return };
        match &answer.upload {
            Some(guard) if guard.0.has_reader() && self.is_success => {
                let patience = self.exchange.peer.proxy.timeouts.get().request_body;
                tokio::task::spawn_local(finish_upload(answer, patience));
            }
            Some(guard) if guard.0.has_reader() || guard.0.state() != State::Complete => {}
            _ => answer.lease.release(),
        }
    }
}

/// An upstream that accepts a request before it has all of it still gets the rest.
async fn finish_upload(answer: Answer, patience: std::time::Duration) {
    let Some(guard) = &answer.upload else { return };
    let let_go = poll_fn(|cx| guard.0.poll_let_go(cx));
    let in_time = Alarm::new().limit(|| guard.0.progress().after(patience), let_go).await;
    if in_time.is_some() && guard.0.state() == State::Complete {
        answer.lease.release();
    }
}
