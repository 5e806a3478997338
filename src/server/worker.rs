//! One thread, with its own runtime, its own clients and its own upstream connections.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::mpsc;
use tracing::error;

use super::Listener;
use super::accept::{Acceptor, Ticket};
use super::connection;
use crate::clock::{self, Time};
use crate::config::Config;
use crate::fleet::{Moved, PerWorker, Snapshot, WorkerCounters};
use crate::log::Sink;
use crate::proxy::{Door, Proxy};
use crate::ring::Span;
use crate::task::local_runtime;

/// Dropped when the command has been carried out.
type Done = mpsc::Sender<()>;

pub(super) enum Command {
    Install(Arc<Snapshot>, Arc<[Listener]>, Done),
    Accept(Arc<[Listener]>, Done),
    /// A connection that another worker accepted on this listener.
    Adopt(usize, TcpStream, IpAddr, Ticket),
    Moved(Arc<(Moved, Option<Vec<Span>>)>),
    CatchUp(Done),
}

pub(super) struct Setup {
    pub(super) index: usize,
    pub(super) commands: mpsc::UnboundedReceiver<Command>,
    pub(super) queues: Arc<[mpsc::UnboundedSender<Command>]>,
    pub(super) counters: Arc<PerWorker<WorkerCounters>>,
    pub(super) config: Arc<Config>,
    pub(super) sink: Sink,
    pub(super) descriptors: u64,
}

pub(super) struct Worker {
    pub(super) proxy: Rc<Proxy>,
    pub(super) queues: Arc<[mpsc::UnboundedSender<Command>]>,
    pub(super) descriptors: u64,
    /// By listener. A closed one stays until the next reload, for connections on their way here.
    doors: RefCell<HashMap<usize, Rc<Door>>>,
}

pub(super) fn spawn(setup: Setup) -> io::Result<()> {
    let (report, started) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("ringway-{}", setup.index));
    thread.spawn(move || match local_runtime() {
        Ok(runtime) => {
            _ = report.send(Ok(()));
            runtime.block_on(run(setup));
        }
        Err(error) => _ = report.send(Err(error)),
    })?;
    started.recv().map_err(io::Error::other)?
}

async fn run(setup: Setup) {
    let Setup { index, mut commands, queues, counters, config, sink, descriptors } = setup;
    let proxy = Proxy::new(index, counters, sink, config);
    let worker = Rc::new(Worker { proxy, queues, descriptors, doors: RefCell::default() });
    let mut acceptors = HashMap::new();
    while let Some(command) = commands.recv().await {
        match command {
            Command::Install(snapshot, listeners, _done) => {
                let gone =
                    acceptors.extract_if(|id, _| listeners.iter().all(|kept| kept.id != *id));
                gone.for_each(|(_, acceptor)| Acceptor::finish(acceptor));
                worker.proxy.install(&snapshot);
                worker.open_doors(&listeners);
            }
            Command::Accept(listeners, _done) => {
                let own =
                    listeners.iter().filter(|listener| listener.id % worker.queues.len() == index);
                for listener in
                    own.filter(|listener| !acceptors.contains_key(&listener.id)).collect::<Vec<_>>()
                {
                    match Acceptor::start(&worker, listener) {
                        Ok(acceptor) => _ = acceptors.insert(listener.id, acceptor),
                        Err(why) => error!("cannot accept on {}: {why}", listener.config.address),
                    }
                }
            }
            Command::Adopt(listener, stream, ip, ticket) => {
                if let Ok(stream) = tokio::net::TcpStream::from_std(stream) {
                    worker.serve(listener, stream, ip, ticket);
                }
            }
            Command::Moved(news) => {
                worker.proxy.follow_moves(&news.0.pool, &news.0.to, news.1.as_deref());
            }
            Command::CatchUp(_done) => worker.proxy.log.flush(),
        }
    }
}

impl Worker {
    fn open_doors(&self, listeners: &[Listener]) {
        let mut doors = self.doors.borrow_mut();
        doors.retain(|_, door| door.closed_at.get().is_none());
        for (id, door) in doors.iter() {
            if listeners.iter().all(|listener| listener.id != *id) {
                door.closed_at.set(Some(Time::now()));
                clock::wake_all();
            }
        }
        for Listener { id, config, .. } in listeners {
            let new = || Rc::new(Door { config: config.clone().into(), closed_at: None.into() });
            doors.entry(*id).or_insert_with(new).config.replace(config.clone());
        }
    }

    pub(super) fn serve(
        &self,
        listener: usize,
        stream: tokio::net::TcpStream,
        ip: IpAddr,
        ticket: Ticket,
    ) {
        if let Some(door) = self.doors.borrow().get(&listener) {
            let (proxy, door) = (self.proxy.clone(), door.clone());
            tokio::task::spawn_local(connection::serve(stream, ip, proxy, door, ticket));
        }
    }
}
