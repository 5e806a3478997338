//! Wires everything together, and is the one writer of what is served.

mod handover;
mod listeners;
mod membership;
mod moves;
mod notify;
mod options;
mod predecessor;
mod process;
mod reload;
mod signals;
mod start;
mod tables;
mod watch;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use crate::admin::{AdminServer, Control, Order};
use crate::clock::Time;
use crate::config::PoolConfig;
use crate::discovery::Directory;
use crate::fleet::Assembler;
use crate::health::Monitors;
use crate::log::Diagnostics;
use crate::server::Workers;
use crate::task::OwnedTask;
use listeners::Listeners;
pub(crate) use options::{ConfigSource, Options};
use signals::{Signal, Signals};
use watch::Watcher;

pub(crate) struct App {
    options: Options,
    diagnostics: Diagnostics,
    signals: Signals,
    /// Holds the current snapshot.
    control: Arc<Control>,
    orders: mpsc::Receiver<Order>,
    admin: Option<AdminServer>,
    /// Ends when the process that handed over to this one does.
    predecessor: Option<JoinHandle<()>>,
    /// The settings that a reload cannot change, as they were at start.
    fixed: (Option<usize>, Option<SocketAddr>),
    workers: Workers,
    listeners: Listeners,
    assembler: Assembler,
    directory: Directory,
    /// When the pools were last brought up to date with `directory`.
    members_read_at: Time,
    /// The pool whose DNS answer made the last reload fail.
    awaited_pool: Option<Arc<PoolConfig>>,
    monitors: Monitors,
    /// What runs in the background for each pool, by its name.
    pool_tasks: HashMap<String, OwnedTask>,
    watcher: Watcher,
}

impl App {
    pub(crate) fn addresses(&self) -> (Vec<SocketAddr>, Option<SocketAddr>) {
        (self.listeners.addresses(), self.admin.as_ref().map(AdminServer::address))
    }

    /// Serves until told to stop, and then finishes what is in flight.
    pub(crate) async fn run(mut self) {
        let handed_over = loop {
            tokio::select! {
                signal = self.signals.next() => match signal {
                    Signal::Reload => _ = self.reload().await,
                    Signal::Stop => break false,
                    Signal::HandOver => match self.hand_over().await {
                        Ok(()) => break true,
                        Err(why) => error!("the handover failed, and this process goes on serving: {why:#}"),
                    },
                },
                Some(order) = self.orders.recv() => match order {
                    Order::Reload(reply) => _ = reply.send(self.reload().await),
                    Order::Edit { pool, name, edit, reply } => {
                        _ = reply.send(self.edit(&pool, &name, edit.into()).await);
                    }
                },
                () = membership::changed(&self.directory, self.control.snapshot(), self.members_read_at) => {
                    self.follow_dns().await;
                }
                () = self.watcher.changed(), if self.options.watch => drop(self.reload().await),
            }
        };
        self.stop(handed_over).await;
    }

    async fn hand_over(&mut self) -> anyhow::Result<()> {
        info!("handing over to a new process");
        self.control.is_handing_over.store(true, Relaxed);
        self.control.store.set_handing_over(true).await;
        let admin = self
            .admin
            .as_ref()
            .zip(self.fixed.1)
            .map(|(admin, configured)| (configured, admin.socket()));
        let (snapshot, held) = (self.control.snapshot(), self.directory.carry());
        let successor =
            handover::to_successor(self.listeners.sockets(), admin, &snapshot, held).await;
        self.control.is_handing_over.store(successor.is_ok(), Relaxed);
        if successor.is_err() {
            self.control.store.set_handing_over(false).await;
        }
        let (pid, reports) = successor?;
        if let Some(socket) = reports {
            spawn_local(predecessor::report(socket, self.control.snapshot()));
        }
        notify::handed_over(pid);
        info!(pid, "the new process is serving");
        Ok(())
    }

    async fn stop(mut self, handed_over: bool) {
        self.orders.close();
        while self.orders.try_recv().is_ok() {}
        let snapshot = self.control.snapshot();
        let timeouts = snapshot.config.timeouts;
        if handed_over {
            self.admin = None;
        } else {
            info!("stopping");
            self.control.is_stopping.store(true, Relaxed);
            notify::stopping();
        }
        let finish = async {
            if !handed_over {
                sleep(timeouts.shutdown_delay).await;
            }
            self.workers.install(&snapshot, &[]).await;
            self.listeners = Listeners::default();
            let all_closed = async {
                while self.workers.counters.open_connections() > 0 {
                    sleep(Duration::from_millis(10)).await;
                }
                // Our successor hears of that one's streams only through us.
                if let Some(predecessor) = self.predecessor.take().filter(|_| handed_over) {
                    _ = predecessor.await;
                }
            };
            let patience = if handed_over { timeouts.handover } else { timeouts.shutdown };
            _ = timeout(patience, all_closed).await;
        };
        let interrupted = async {
            self.signals.stop().await;
            // After a handover this is the first signal to stop, and so only starts that clock.
            if handed_over {
                _ = timeout(timeouts.shutdown, self.signals.stop()).await;
            }
        };
        tokio::select! {
            () = finish => {}
            () = interrupted => {}
        }
        match self.workers.counters.open_connections() {
            0 => info!("stopped"),
            connections => warn!(connections, "stopped, with connections still open"),
        }
        self.workers.catch_up().await;
        self.control.store.close().await;
        self.control.access_log.flush();
        process::remove_pid_file(self.options.pid_file.as_deref());
    }
}
