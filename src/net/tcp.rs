//! A TCP connection that can tell whether a slow reader is still taking its bytes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub(crate) struct Tcp {
    pub(super) stream: TcpStream,
    /// The kernel calls a socket writable only once a third of its buffer is free, which for a
    /// slow reader takes minutes. With this set, the next write tries anyway, and unsets it if
    /// the kernel takes any bytes.
    pub(crate) insists: bool,
    /// The next write is followed by a shutdown, so its end may wait to share a packet with the FIN.
    pub(crate) is_ending: bool,
}

impl Tcp {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self { stream, insists: false, is_ending: false }
    }

    /// Whether the kernel holds bytes that the other end has had no room for.
    #[cfg(target_os = "linux")]
    pub(crate) fn has_unsent(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        // Under this mark a socket is writable only when nothing is waiting.
        let mut asked = [PollFd::new(&self.stream, PollFlags::OUT)];
        SockRef::from(&self.stream).set_tcp_notsent_lowat(1).is_ok()
            && poll(&mut asked, Some(&Timespec::default())) == Ok(0)
    }

    #[cfg(not(target_os = "linux"))]
    pub(crate) fn has_unsent(&self) -> bool {
        false
    }

    /// `None` leaves it to an ordinary write.
    #[cfg(target_os = "linux")]
    fn send_last(&self, buf: &[u8]) -> Option<usize> {
        use rustix::net::{SendFlags, send};
        send(&self.stream, buf, SendFlags::MORE | SendFlags::NOSIGNAL).ok()
    }

    #[cfg(not(target_os = "linux"))]
    fn send_last(&self, _: &[u8]) -> Option<usize> {
        None
    }

    #[inline]
    fn after_write(
        &mut self,
        outcome: Poll<io::Result<usize>>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.insists {
            return outcome;
        }
        let outcome = match outcome {
            Poll::Pending => match SockRef::from(&self.stream).send_vectored(bufs) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
                result => Poll::Ready(result),
            },
            ready => ready,
        };
        self.insists = outcome.is_pending();
        outcome
    }
}

impl AsyncRead for Tcp {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Tcp {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let sent = self.is_ending.then(|| self.send_last(buf)).flatten();
        let outcome = match sent {
            Some(count) => Poll::Ready(Ok(count)),
            None => Pin::new(&mut self.stream).poll_write(cx, buf),
        };
        self.after_write(outcome, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.after_write(outcome, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
