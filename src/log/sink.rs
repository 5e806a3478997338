//! A thread that does the writing, behind a queue that drops what does not fit.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::sync::lock;

const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// A standard stream without its lock, which a stuck write would hold until the process ends.
pub(crate) fn unlocked(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

#[derive(Clone)]
pub(crate) struct Sink {
    queue: SyncSender<Message>,
    shared: Arc<Shared>,
}

struct Shared {
    next_output: Mutex<Option<File>>,
    dropped_lines: AtomicU64,
}

enum Message {
    Lines(Vec<u8>),
    Flush(mpsc::Sender<()>),
}

impl Sink {
    pub(crate) fn spawn(name: &str, capacity: usize, output: File) -> io::Result<Self> {
        let (queue, messages) = mpsc::sync_channel(capacity);
        let shared = Arc::new(Shared { next_output: None.into(), dropped_lines: 0.into() });
        let own = shared.clone();
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || own.write(&messages, output))?;
        Ok(Self { queue, shared })
    }

    pub(crate) fn send(&self, lines: Vec<u8>) {
        if let Err(TrySendError::Full(Message::Lines(lines))) =
            self.queue.try_send(Message::Lines(lines))
        {
            self.shared.count_as_dropped(&lines);
        }
    }

    pub(crate) fn redirect(&self, output: File) {
        *lock(&self.shared.next_output) = Some(output);
    }

    pub(crate) fn dropped_lines(&self) -> u64 {
        self.shared.dropped_lines.load(Relaxed)
    }

    /// Waits for what was sent, but not forever, since nobody may be reading the output.
    pub(crate) fn flush(&self) {
        let (done, wait) = mpsc::channel();
        let deadline = Instant::now() + FLUSH_PATIENCE;
        while self.queue.try_send(Message::Flush(done.clone())).is_err()
            && Instant::now() < deadline
        {
            std::thread::sleep(FLUSH_PATIENCE / 100);
        }
        _ = wait.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

impl Shared {
    fn write(&self, messages: &Receiver<Message>, mut output: File) {
        for message in messages {
            output = lock(&self.next_output).take().unwrap_or(output);
            match message {
                Message::Lines(lines) => {
                    if output.write_all(&lines).is_err() {
                        self.count_as_dropped(&lines);
                    }
                }
                Message::Flush(done) => _ = done.send(()),
            }
        }
    }

    fn count_as_dropped(&self, lines: &[u8]) {
        let count = lines.iter().filter(|&&byte| byte == b'\n').count();
        self.dropped_lines.fetch_add(count as u64, Relaxed);
    }
}

impl Write for &Sink {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        self.send(lines.into());
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
