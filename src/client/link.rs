//! One HTTP connection to an upstream, driven by a task of its own.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{Either, FutureExt, TryFutureExt};
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::TokioIo;

use super::io::UpstreamIo;
use super::{DialError, Endpoint};
use crate::clock::Time;
use crate::config::Protocol;
use crate::net::Stream;
use crate::task::{LocalExecutor, OwnedTask};

const STREAM_WINDOW: u32 = 1 << 20;
/// Never the limit, so that streams with slow clients cannot starve the others.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(crate) enum Link<B> {
    Http1(Exclusive<B>),
    Http2(Rc<Multiplexed<B>>),
}

pub(crate) struct Exclusive<B> {
    pub(super) sender: http1::SendRequest<B>,
    _driver: OwnedTask,
}

/// Each stream holds one reference, and the lane one more.
pub(crate) struct Multiplexed<B> {
    sender: RefCell<http2::SendRequest<B>>,
    max_streams: Rc<Cell<usize>>,
    pub(super) last_used: Cell<Time>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SendError {
    /// The upstream certainly did not act on the request.
    #[error("the connection closed before the request")]
    Unsent,
    #[error("the connection closed without an answer")]
    Broken,
    #[error("the answer is not valid HTTP")]
    Malformed,
    #[error("the answer's head is too large")]
    HeadTooLarge,
}

impl<B> Link<B>
where
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static,
{
    pub(crate) async fn open(
        stream: Stream,
        endpoint: &Endpoint,
        protocol: Protocol,
    ) -> Result<Self, DialError> {
        let io = TokioIo::new(UpstreamIo(stream));
        let failed = |error| DialError::Refused(io::Error::other(error));
        if protocol == Protocol::Http1 {
            let mut builder = http1::Builder::new();
            builder
                .max_header_size(endpoint.head.size)
                .max_buf_size(endpoint.head.buffer_size())
                .allow_spaces_after_header_name_in_responses(true)
                .allow_obsolete_multiline_headers_in_responses(true);
            if let Some(fields) = endpoint.head.fields {
                builder.max_headers(fields);
            }
            let (sender, connection) = builder.handshake(io).await.map_err(failed)?;
            let driver = OwnedTask::spawn(connection.with_upgrades());
            return Ok(Self::Http1(Exclusive { sender, _driver: driver }));
        }
        let (sender, mut connection) = http2::Builder::new(LocalExecutor)
            .max_header_list_size(endpoint.head.size as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            // Each client that hangs up resets a stream, which must not cost others the link.
            .max_local_error_reset_streams(None)
            .handshake(io)
            .await
            .map_err(failed)?;
        let max_streams = Rc::new(Cell::new(connection.current_max_send_streams()));
        let link = Multiplexed {
            sender: sender.into(),
            max_streams: max_streams.clone(),
            last_used: Time::now().into(),
        };
        // It ends by itself, once the sender and every stream are gone.
        tokio::task::spawn_local(poll_fn(move |cx| {
            max_streams.set(connection.current_max_send_streams());
            connection.poll_unpin(cx)
        }));
        Ok(Self::Http2(Rc::new(link)))
    }

    #[inline]
    pub(crate) fn send(
        &mut self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<B> {
        let sent = match self {
            Self::Http1(link) => Either::Left(link.sender.try_send_request(request)),
            Self::Http2(link) => Either::Right(link.sender.borrow_mut().try_send_request(request)),
        };
        sent.map_err(classify)
    }
}

impl<B> Multiplexed<B> {
    pub(super) fn is_closed(&self) -> bool {
        self.sender.borrow().is_closed()
    }

    pub(super) fn streams(self: &Rc<Self>) -> usize {
        Rc::strong_count(self) - 1
    }

    pub(super) fn has_room(self: &Rc<Self>) -> bool {
        self.streams() < self.max_streams.get()
    }
}

#[cold]
fn classify<B>(error: TrySendError<Request<B>>) -> SendError {
    let handed_back = error.message().is_some();
    let error = error.into_error();
    let http2 = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>());
    let declined = http2.is_some_and(|error| match error.reason() {
        Some(h2::Reason::REFUSED_STREAM) => error.is_remote(),
        Some(h2::Reason::NO_ERROR) => error.is_remote() && error.is_go_away(),
        _ => false,
    });
    match error {
        _ if handed_back || declined => SendError::Unsent,
        _ if error.is_parse_too_large() => SendError::HeadTooLarge,
        _ if error.is_parse() || http2.is_some_and(h2::Error::is_library) => SendError::Malformed,
        _ => SendError::Broken,
    }
}
