//! From a config file to a process that serves.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tracing::{info, warn};

use super::handover::Inheritance;
use super::{
    App, Listeners, Options, Signals, Watcher, moves, notify, predecessor, process, reload, tables,
};
use crate::admin::{AdminServer, Control};
use crate::clock::Time;
use crate::config::{Config, Reach};
use crate::discovery::Directory;
use crate::fleet::{Assembler, Events};
use crate::health::Monitors;
use crate::log::{Diagnostics, Sink};
use crate::server::{self, Workers};

/// Batches of access log lines that may wait to be written.
const QUEUED_BATCHES: usize = 256;
/// Upstreams whose first check takes longer are presumed up until it ends.
const FIRST_CHECKS: Duration = Duration::from_millis(250);

impl App {
    /// Returns once requests are being served. Needs a local runtime.
    pub(crate) async fn start(options: Options) -> anyhow::Result<Self> {
        let signals = Signals::listen()?;
        let descriptors = process::raise_descriptor_limit();
        let mut inheritance =
            Inheritance::receive().context("cannot take over from the old process")?;
        let config = Arc::new(Config::parse(&options.config.read()?, Reach::Everything)?);
        let diagnostics = Diagnostics::start(options.colour)?;
        diagnostics.set_level(config.log.level);
        config.warnings.iter().for_each(|warning| warn!("{warning}"));

        let inherited = inheritance.as_mut().map(Inheritance::take_listeners).unwrap_or_default();
        let listeners = Listeners::inherited(inherited).following(&config)?;
        let admin_socket = config.admin.address.map(|address| {
            let inherited = inheritance.as_mut().and_then(|it| it.take_admin(address));
            inherited.map_or_else(|| server::bind(address, false), Ok)
        });
        let setting = options.config.admin_setting();
        let admin_socket =
            admin_socket.transpose().with_context(|| format!("the admin API (see {setting})"))?;
        let access_log =
            Sink::spawn("ringway-access", QUEUED_BATCHES, reload::open_access_log(&config)?)?;

        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let workers = Workers::spawn(
            config.workers.unwrap_or_else(cores),
            &config,
            &access_log,
            descriptors,
        )?;
        let (moved, moves) = mpsc::unbounded_channel();
        spawn_local(moves::relay(moves, workers.clone()));
        let assembler = Assembler { workers: workers.len(), events: Events::default(), moved };

        let mut directory = Directory::new();
        directory.follow(&config, None).await;
        if let Some(inheritance) = &mut inheritance {
            directory.resume(inheritance.take_held_records());
        }
        let members_read_at = Time::now();
        let members = config.pools.iter().map(|pool| Some(directory.members(pool))).collect();
        let snapshot = assembler.assemble(config.clone(), members, None)?.snapshot;
        if let Some(inheritance) = &mut inheritance {
            inheritance.resume(&snapshot)?;
        }
        let mut monitors = Monitors::default();
        let first_checks = monitors.follow(&snapshot).shared();
        let checked = tokio::time::timeout(FIRST_CHECKS, first_checks.clone()).await.is_ok();

        let (order, orders) = mpsc::channel(64);
        let control =
            Control::new(&snapshot, &assembler.events, &workers.counters, access_log, order);
        control.is_checked.store(checked || inheritance.is_some(), Relaxed);
        control.certificates.prepare(&config)?;
        let checking = control.clone();
        spawn_local(first_checks.map(move |()| checking.is_checked.store(true, Relaxed)));
        control.store.prepare(&config)?;
        if inheritance.is_some() {
            control.store.note_inherited();
        }
        process::write_pid_file(options.pid_file.as_deref())?;

        let mut app = Self {
            options,
            diagnostics,
            signals,
            control,
            orders,
            admin: None,
            predecessor: None,
            fixed: (config.workers, config.admin.address),
            workers,
            listeners: Listeners::default(),
            assembler,
            directory,
            members_read_at,
            awaited_pool: None,
            monitors,
            pool_tasks: Default::default(),
            watcher: Watcher::new(config.sources.clone()),
        };
        // A successor has every upstream that its predecessor had, so it waits for no others.
        let is_resolved = match inheritance {
            Some(_) => snapshot.pools.iter().any(|served| served.can_dial()),
            None => app.has_its_answers(),
        };
        app.control.is_resolved.store(is_resolved, Relaxed);
        spawn_local(tables::fill(app.control.clone()));
        app.publish(snapshot, listeners).await;
        app.admin = admin_socket
            .map(|socket| AdminServer::spawn(socket, app.control.clone()))
            .transpose()?;
        if let Some(admin) = &app.admin {
            info!("the admin API and dashboard are on http://{}", admin.address());
        }
        info!(workers = app.workers.len(), pid = std::process::id(), "ready");
        if !is_resolved {
            warn!("/readyz fails until DNS has given the first upstreams");
        }
        notify::ready();
        if let Some(inheritance) = inheritance {
            let reports = predecessor::follow(inheritance.confirm()?, app.control.clone());
            app.predecessor = Some(spawn_local(reports));
        }
        Ok(app)
    }
}
