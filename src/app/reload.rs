//! The one path by which anything changes: prepare, which can fail, then commit, which cannot.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::{App, Listeners, notify};
use crate::admin::Reloaded;
use crate::config::{Config, ConfigFile, Edit, EditError, Problems, Reach};
use crate::fleet::{Cause, Draft, Plan, PoolState, Resolved, Snapshot, UnusableAnswer};
use crate::task::OwnedTask;
use crate::{health, log};

/// A new upstream gets no keys before its first check, so a change waits this long for that.
const FIRST_CHECKS: Duration = Duration::from_secs(2);
const EDIT_ATTEMPTS: usize = 3;

struct Prepared {
    draft: Draft,
    listeners: Listeners,
    access_log: File,
}

impl App {
    pub(super) async fn reload(&mut self) -> Result<Reloaded, Problems> {
        notify::reloading();
        self.awaited_pool = None;
        let prepared = match self.options.config.read() {
            Ok(file) => self.prepare_file(&Arc::new(file), Cause::Reload).await,
            Err(problems) => Err(problems),
        };
        let outcome = match prepared {
            Ok(prepared) => Ok(self.commit(prepared).await),
            Err(problems) => Err(problems),
        };
        self.control.note_reload(outcome.as_ref());
        match &outcome {
            Ok(_) => info!("reloaded"),
            Err(problems) => self.watcher.tried(&problems.sources),
        }
        notify::reloaded();
        outcome
    }

    /// Also returns whether an upstream was added.
    pub(super) async fn edit(
        &mut self,
        pool: &str,
        name: &str,
        edit: Arc<Edit>,
    ) -> Result<(Reloaded, bool), EditError> {
        for _ in 0..EDIT_ATTEMPTS {
            let original = Arc::new(self.options.config.read_to_edit()?);
            let own = (pool.to_owned(), name.to_owned(), edit.clone());
            let file = original.clone();
            let (edited, added) = off_thread(move || file.edited(&own.0, &own.1, &own.2)).await?;
            let edited = Arc::new(edited);
            let prepared = self.prepare_file(&edited, Cause::Api).await?;
            if edited.save_over(&original)? {
                let reloaded = self.commit(prepared).await;
                self.control.note_reload(Ok(&reloaded));
                info!(pool, upstream = name, "edited the config file");
                return Ok((reloaded, added));
            }
        }
        Err(EditError::Conflict("something else keeps changing the config file: try again".into()))
    }

    async fn prepare_file(
        &mut self,
        file: &Arc<ConfigFile>,
        cause: Cause,
    ) -> Result<Prepared, Problems> {
        let own = file.clone();
        let config = Arc::new(off_thread(move || Config::parse(&own, Reach::Everything)).await?);
        let sources = config.sources.clone();
        let prepared = self.prepare(config, cause).await;
        prepared.map_err(|why| Problems {
            sources,
            ..Problems::about_file(&file.path, format!("{why:#}"))
        })
    }

    async fn prepare(&mut self, config: Arc<Config>, cause: Cause) -> anyhow::Result<Prepared> {
        let old = self.control.snapshot();
        self.control.store.prepare(&config)?;
        // The admin API keeps its address until a restart, whatever the file now says.
        if let Some(open) =
            self.fixed.1.filter(|address| !address.ip().to_canonical().is_loopback())
        {
            let fix = "keep the token until after a restart";
            ensure!(config.admin.token.is_some(), "admin.token: the API is still on {open}: {fix}");
        }
        let listeners = self.listeners.following(&config)?;
        self.control.certificates.prepare(&config)?;
        // Opening the file again is what log rotation asks for with SIGHUP.
        let access_log = open_access_log(&config)?;
        self.directory.follow(&config, Some(&old.config)).await;
        let members = config.pools.iter().map(|pool| Some(self.directory.members(pool))).collect();
        let draft = self.assemble(config.clone(), members, cause).await.inspect_err(|error| {
            self.awaited_pool = config.pools.iter().find(|pool| pool.name == error.pool).cloned();
        })?;
        Ok(Prepared { draft, listeners, access_log })
    }

    pub(super) async fn assemble(
        &self,
        config: Arc<Config>,
        members: Vec<Option<Resolved>>,
        cause: Cause,
    ) -> Result<Draft, UnusableAnswer> {
        let (old, assembler) = (self.control.snapshot(), self.assembler.clone());
        off_thread(move || assembler.assemble(config, members, Some((&old, cause)))).await
    }

    /// The part of a commit that a DNS answer needs too.
    pub(super) async fn install(&mut self, draft: Draft, listeners: Listeners) -> Vec<Plan> {
        let Draft { snapshot, plans, changes } = draft;
        _ = tokio::time::timeout(FIRST_CHECKS, self.monitors.follow(&snapshot)).await;
        self.publish(snapshot, listeners).await;
        changes.into_iter().for_each(|(pool, change)| pool.record(change));
        plans
    }

    async fn commit(&mut self, Prepared { draft, listeners, access_log }: Prepared) -> Reloaded {
        let config = draft.snapshot.config.clone();
        let plans = self.install(draft, listeners).await;
        self.directory.prune(&config);
        self.awaited_pool = None;
        self.review_readiness();

        let restart_required = [
            (config.workers != self.fixed.0).then(|| "workers".to_owned()),
            (config.admin.address != self.fixed.1).then(|| "admin.address".to_owned()),
        ];
        let restart_required: Vec<_> = restart_required.into_iter().flatten().collect();
        self.control.access_log.redirect(access_log);
        self.diagnostics.set_level(config.log.level);
        self.watcher.tried(&config.sources);
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        for setting in &restart_required {
            warn!("the change to {setting} needs a restart");
        }
        Reloaded { pools: plans, restart_required }
    }

    /// Returns once every worker serves `snapshot`.
    pub(super) async fn publish(&mut self, snapshot: Arc<Snapshot>, listeners: Listeners) {
        let mut tasks = std::mem::take(&mut self.pool_tasks);
        let serving = self.control.snapshot();
        let serving: HashSet<_> = serving.pools.iter().map(Arc::as_ptr).collect();
        for served in &snapshot.pools {
            let task = tasks.remove(&served.config.name);
            if task.is_none() || !serving.contains(&Arc::as_ptr(served)) {
                served.state.adopt(served);
            }
            let task = task.unwrap_or_else(|| OwnedTask::spawn(maintain(served.state.clone())));
            self.pool_tasks.insert(served.config.name.clone(), task);
        }
        self.control.certificates.follow(&snapshot.config);
        self.control.store.follow(&snapshot).await;
        self.workers.install(&snapshot, listeners.all()).await;
        listeners.announce_changes_since(&self.listeners);
        self.listeners = listeners;
        self.control.set_snapshot(snapshot);
    }
}

async fn maintain(pool: Arc<PoolState>) {
    tokio::join!(
        pool.clone().maintain_placement(),
        health::confirm_failures(pool.clone()),
        pool.sweep_sessions(),
        pool.history.follow(&pool.counters),
    );
}

/// For work on a large file, which would hold up health checks until they time out.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    spawn_blocking(work).await.unwrap_or_else(|error| resume_unwind(error.into_panic()))
}

pub(super) fn open_access_log(config: &Config) -> anyhow::Result<File> {
    let Some(path) = config.log.file.as_ref().filter(|_| config.log.access.is_some()) else {
        return Ok(log::unlocked(io::stdout())?);
    };
    let file = File::options().append(true).create(true).open(path);
    file.with_context(|| format!("log.file: cannot open {}", path.display()))
}
