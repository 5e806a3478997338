//! A request's body, which may have to be sent more than once.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::peer::Busy;
use super::source::Source;
use super::{Error, Peer};
use crate::clock::Time;

/// A body up to this size is kept, so that it can be sent again.
const MAX_KEPT: u64 = 64 * 1024;

pub(super) struct Upload {
    source: RefCell<Source>,
    length: Option<u64>,
    limit: Option<u64>,
    received: Cell<u64>,
    /// All that has been received, or `None` once a part is gone for good.
    kept: RefCell<Option<Vec<Bytes>>>,
    keeps: bool,
    state: Cell<State>,
    /// When a part last went through.
    progress: Cell<Time>,
    /// Tells the current reader from those of earlier attempts.
    attempt: Cell<u32>,
    has_reader: Cell<bool>,
    reader: Cell<Option<Waker>>,
    watcher: Cell<Option<Waker>>,
    peer: Busy,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    AwaitsUpstream,
    AwaitsClient,
    Complete,
    Failed(Error),
}

impl Upload {
    /// `keeps` is whether the request could ever be sent again once a part has gone out.
    pub(super) fn new(source: Source, peer: &Rc<Peer>, keeps: bool) -> Rc<Self> {
        let length = source.size_hint().exact();
        Rc::new(Self {
            source: source.into(),
            length,
            limit: peer.proxy.limits.get().body_size,
            received: 0.into(),
            kept: Some(Vec::new()).into(),
            keeps: keeps && length.is_none_or(|length| length <= MAX_KEPT),
            state: State::AwaitsUpstream.into(),
            progress: Time::recent().into(),
            attempt: 0.into(),
            has_reader: false.into(),
            reader: None.into(),
            watcher: None.into(),
            peer: Busy::new(peer),
        })
    }

    /// The body from its start. Any earlier reader now fails.
    pub(super) fn read(self: &Rc<Self>) -> RequestBody {
        self.abandon();
        self.has_reader.set(true);
        RequestBody(Some(Reader {
            upload: self.clone(),
            attempt: self.attempt.get(),
            next: 0,
            sent: 0,
        }))
    }

    pub(super) fn abandon(&self) {
        self.attempt.set(self.attempt.get() + 1);
        self.has_reader.set(false);
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn can_replay(&self) -> bool {
        self.kept.borrow().is_some()
    }

    pub(super) fn state(&self) -> State {
        self.state.get()
    }

    pub(super) fn progress(&self) -> Time {
        self.progress.get()
    }

    pub(super) fn has_reader(&self) -> bool {
        self.has_reader.get()
    }

    /// Ready once the upstream's connection has let go of the body.
    pub(super) fn poll_let_go(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.watcher.set(Some(cx.waker().clone()));
        if self.has_reader.get() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn poll_source(&self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let mut source = self.source.borrow_mut();
        let Poll::Ready(frame) = Pin::new(&mut *source).poll_frame(cx) else {
            if self.state.replace(State::AwaitsClient) != State::AwaitsClient {
                self.progress.set(Time::recent());
            }
            self.reader.set(Some(cx.waker().clone()));
            return Poll::Pending;
        };
        self.progress.set(Time::recent());
        let frame = frame.map(|frame| self.receive(frame.map_err(|_| Error::BrokenUpload)?));
        self.state.set(match &frame {
            Some(Err(error)) => State::Failed(*error),
            Some(Ok(frame)) if frame.is_data() && !source.is_end_stream() => State::AwaitsUpstream,
            _ => {
                self.peer.has_unread_body.set(false);
                State::Complete
            }
        });
        Poll::Ready(frame)
    }

    fn receive(&self, frame: Frame<Bytes>) -> Result<Frame<Bytes>, Error> {
        let received = self.received.get() + frame.data_ref().map_or(0, |data| data.len() as u64);
        self.received.set(received);
        let mut kept = self.kept.borrow_mut();
        match (&mut *kept, frame.data_ref()) {
            // The count is bounded too, since each part holds on to a whole read buffer.
            (Some(parts), Some(data)) if self.keeps && received <= MAX_KEPT && parts.len() < 32 => {
                parts.push(data.clone());
            }
            _ => *kept = None,
        }
        if self.limit.is_some_and(|limit| received > limit) {
            Err(Error::BodyTooLarge)
        } else {
            Ok(frame)
        }
    }
}

/// The body of one attempt.
#[derive(Default)]
pub(crate) struct RequestBody(Option<Reader>);

struct Reader {
    upload: Rc<Upload>,
    attempt: u32,
    /// How many parts it has had.
    next: usize,
    sent: u64,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(reader) = &mut self.0 else { return Poll::Ready(None) };
        let upload = &reader.upload;
        if reader.attempt != upload.attempt.get() {
            return Poll::Ready(Some(Err(Error::BrokenUpload)));
        }
        let kept = upload.kept.borrow().as_ref().and_then(|parts| parts.get(reader.next).cloned());
        let frame = match (kept, upload.state()) {
            (Some(part), _) => Some(Ok(Frame::data(part))),
            (None, State::Complete) => None,
            (None, State::Failed(error)) => Some(Err(error)),
            (None, _) => std::task::ready!(upload.poll_source(cx)),
        };
        if let Some(data) = frame.iter().flatten().find_map(Frame::data_ref) {
            reader.next += 1;
            reader.sent += data.len() as u64;
        }
        Poll::Ready(frame)
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|Reader { upload, sent, .. }| {
            upload.state() == State::Complete && *sent == upload.received.get()
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some(Reader { upload, sent, .. }) = &self.0 else { return SizeHint::with_exact(0) };
        upload
            .length
            .map(|length| SizeHint::with_exact(length.saturating_sub(*sent)))
            .unwrap_or_default()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.attempt == self.upload.attempt.get() {
            self.upload.has_reader.set(false);
            self.upload.watcher.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// Ends the upload when its exchange ends, however that comes about.
pub(super) struct UploadGuard(pub(super) Rc<Upload>);

impl Drop for UploadGuard {
    fn drop(&mut self) {
        self.0.abandon();
    }
}
