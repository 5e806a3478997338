//! Gathers the frames of many HTTP/2 streams into one write.
//!
//! h2 writes and flushes after every DATA frame, which costs a system call for each response.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::io::ClientIo;

const FULL: usize = 48 * 1024;
/// Room for a full batch and one more frame of the usual largest size.
const CAPACITY: usize = FULL + 17 * 1024;

/// A flush does nothing. Whoever polls the connection calls [`Batched::poll_send`] afterwards.
#[derive(Clone)]
pub(super) struct Batched(Rc<RefCell<Batch>>);

struct Batch {
    io: ClientIo,
    unsent: BytesMut,
}

impl Batched {
    pub(super) fn new(io: ClientIo) -> Self {
        Self(Rc::new(RefCell::new(Batch { io, unsent: BytesMut::new() })))
    }

    pub(super) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Batch { io, unsent } = &mut *self.0.borrow_mut();
        while !unsent.is_empty() {
            match ready!(Pin::new(&mut *io).poll_write(cx, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => unsent.advance(count),
            }
        }
        // An idle connection holds no buffer.
        *unsent = BytesMut::new();
        Pin::new(io).poll_flush(cx)
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.borrow_mut().io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.0.borrow().unsent.len() >= FULL {
            ready!(self.poll_send(cx))?;
        }
        let unsent = &mut self.0.borrow_mut().unsent;
        let before = unsent.len();
        unsent.reserve(CAPACITY - before);
        for buf in bufs {
            unsent.extend_from_slice(&buf[..buf.len().min(CAPACITY - unsent.len())]);
        }
        Poll::Ready(Ok(unsent.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.0.borrow_mut().io).poll_shutdown(cx)
    }
}
