//! Accepts connections, and deals each to the worker that has the fewest.

use std::io;
use std::net::{IpAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpStream;
use tracing::warn;

use super::Listener;
use super::worker::{Command, Worker};
use crate::clock::Time;
use crate::fleet::{PerWorker, Refusal, WorkerCounters};
use crate::net::is_local_shortage;
use crate::task::OwnedTask;

const BACK_OFF: Duration = Duration::from_millis(50);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);
/// So many clients past the limit are told so at a time. Any more are just closed.
const MAX_SURPLUS: u64 = 1024;

/// Counts a connection against its worker, and against the limit.
pub(super) struct Ticket {
    counters: Arc<PerWorker<WorkerCounters>>,
    worker: usize,
    pub(super) is_surplus: bool,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.counters.of(self.worker).open_connections.fetch_sub(1, Relaxed);
    }
}

pub(super) struct Acceptor {
    worker: Rc<Worker>,
    id: usize,
    socket: Arc<TcpListener>,
    _task: OwnedTask,
}

impl Acceptor {
    pub(super) fn start(worker: &Rc<Worker>, listener: &Listener) -> io::Result<Self> {
        let socket = tokio::net::TcpListener::from_std(listener.socket.try_clone()?)?;
        let task = OwnedTask::spawn(accept(socket, listener.id, worker.clone()));
        Ok(Self {
            worker: worker.clone(),
            id: listener.id,
            socket: listener.socket.clone(),
            _task: task,
        })
    }

    /// Takes the clients that are already in the queue, which closing would reset.
    pub(super) fn finish(self) {
        for (stream, address) in std::iter::from_fn(|| self.socket.accept().ok()).take(10_000) {
            if let Ok(stream) =
                stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream))
            {
                deal(stream, address.ip(), self.id, &self.worker);
            }
        }
    }
}

async fn accept(socket: tokio::net::TcpListener, listener: usize, worker: Rc<Worker>) {
    let mut quiet_until = Time::default();
    loop {
        match socket.accept().await {
            Ok((stream, address)) => deal(stream, address.ip(), listener, &worker),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if Time::now() >= quiet_until {
                    quiet_until = Time::now().after(BETWEEN_WARNINGS);
                    let advice =
                        if is_local_shortage(&error) { "; raise the descriptor limit" } else { "" };
                    warn!("cannot accept connections for now: {error}{advice}");
                }
                tokio::time::sleep(BACK_OFF).await;
            }
        }
    }
}

fn deal(stream: TcpStream, ip: IpAddr, listener: usize, worker: &Worker) {
    let proxy = &worker.proxy;
    proxy.counters().accepted.add(1);
    // Each client may need a second descriptor for its upstream.
    let fitting = (worker.descriptors / 2).saturating_sub(32).max(8);
    let limit = proxy.limits.get().connections.map_or(fitting, |limit| limit as u64);
    let counters = &proxy.all_counters;
    let open = counters.open_connections();
    if open >= limit + MAX_SURPLUS {
        return proxy.count_refusal(Refusal::Connections);
    }
    let load = |index: &usize| {
        (counters.of(*index).open_connections.load(Relaxed), *index != proxy.worker)
    };
    let chosen = (0..worker.queues.len()).min_by_key(load).unwrap_or(proxy.worker);
    counters.of(chosen).open_connections.fetch_add(1, Relaxed);
    let ticket = Ticket { counters: counters.clone(), worker: chosen, is_surplus: open >= limit };
    if chosen == proxy.worker {
        worker.serve(listener, stream, ip, ticket);
    } else if let Ok(stream) = stream.into_std() {
        _ = worker.queues[chosen].send(Command::Adopt(listener, stream, ip, ticket));
    }
}
