//! Bytes both ways after a 101, as for a WebSocket.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy_bidirectional};

use super::Error;
use super::attempt::Answer;
use super::exchange::Exchange;
use crate::clock::Time;

/// Holds the exchange, so that the tunnel counts as load until it ends.
pub(crate) struct Tunnel {
    upstream: Option<OnUpgrade>,
    answer: Answer,
    exchange: Box<Exchange>,
}

impl Tunnel {
    pub(super) fn new(
        upstream: Option<OnUpgrade>,
        answer: Answer,
        exchange: Box<Exchange>,
    ) -> Box<Self> {
        Box::new(Self { upstream, answer, exchange })
    }

    /// `traffic` gives the time of the client's last byte either way, and the bytes it was sent.
    pub(crate) async fn run(
        mut self: Box<Self>,
        client: &mut (impl AsyncRead + AsyncWrite + Unpin),
        traffic: impl Fn() -> (Time, u64),
    ) {
        let Some(upstream) = self.upstream.take() else { return };
        let Ok(upstream) = upstream.await else { return };
        let mut upstream = TokioIo::new(upstream);
        let Self { answer, exchange, .. } = &*self;
        let (sent_before, error) = (traffic().1, Cell::new(None));
        {
            let mut copying = pin!(copy_bidirectional(client, &mut upstream));
            poll_fn(|cx| {
                if copying.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(());
                }
                let silent_at = traffic().0.after(answer.patience);
                let moves_at =
                    answer.watch.as_ref().map_or(Time::NEVER, |watch| watch.closes_at(cx));
                let cause =
                    if moves_at < silent_at { Error::KeyMoved } else { Error::ResponseTimeout };
                exchange
                    .alarm
                    .poll_until(cx, silent_at.min(moves_at))
                    .map(|()| error.set(Some(cause)))
            })
            .await;
        }
        exchange.bytes.set(traffic().1 - sent_before);
        exchange.error.set(error.get());
        exchange.finished.set(true);
        let soon = Time::recent();
        exchange.alarm.limit(|| soon, upstream.shutdown()).await;
    }
}
