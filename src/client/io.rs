//! A stream that still reads the answer of an upstream that has stopped listening.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Stream;

/// An upstream may answer 413 and close in the middle of an upload. hyper would give up at the
/// failed write, with the answer unread, so such writes pass and the read side ends the exchange.
pub(super) struct UpstreamIo(pub(super) Stream);

fn unless_closed<T>(result: Poll<io::Result<T>>, instead: impl Fn() -> T) -> Poll<io::Result<T>> {
    result.map(|result| match result.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => Ok(instead()),
        _ => result,
    })
}

impl AsyncRead for UpstreamIo {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl AsyncWrite for UpstreamIo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        unless_closed(Pin::new(&mut self.0).poll_write(cx, buf), || buf.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let all = || bufs.iter().map(|buf| buf.len()).sum();
        unless_closed(Pin::new(&mut self.0).poll_write_vectored(cx, bufs), all)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        unless_closed(Pin::new(&mut self.0).poll_flush(cx), || ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
