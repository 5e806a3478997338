//! A request's body as the client sends it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Version};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

/// Dropping an HTTP/2 body resets its stream, and some clients (curl 7.88) then discard an answer
/// that came with the reset. So an unwanted body is read on for this long.
const LINGER: Duration = Duration::from_secs(1);

/// Holds nothing if the request has no body.
pub(super) struct Source {
    body: Option<Incoming>,
    lingers: bool,
}

impl Source {
    #[inline]
    pub(super) fn of(request: Request<Incoming>) -> Request<Self> {
        let lingers = request.version() == Version::HTTP_2;
        request.map(|body| Self { body: (!body.is_end_stream()).then_some(body), lingers })
    }
}

impl Body for Source {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.body.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

impl Drop for Source {
    #[inline]
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take_if(|body| self.lingers && !body.is_end_stream()) {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            tokio::task::spawn_local(tokio::time::timeout(LINGER, discard));
        }
    }
}
