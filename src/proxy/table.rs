//! One worker's copy of the snapshot, with its own connections and counters attached.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use http::Request;

use super::Error;
use super::retry::Budget;
use super::streams::Streams;
use super::upload::RequestBody;
use crate::client::Connections;
use crate::config::{AccessFormat, Config, Limits, Timeouts};
use crate::fleet::{
    PerWorker, PoolCounters, PoolState, Refusal, ServedPool, Snapshot, Upstream, WorkerCounters,
};
use crate::key::KeySource;
use crate::log::{AccessBuffer, Sink};
use crate::pool::{Placement, Pool};
use crate::ring::Span;

pub(crate) struct Proxy {
    pub(crate) worker: usize,
    pub(crate) all_counters: Arc<PerWorker<WorkerCounters>>,
    pub(crate) log: Rc<AccessBuffer>,
    pub(super) log_format: Cell<Option<AccessFormat>>,
    pub(crate) limits: Cell<Limits>,
    pub(crate) timeouts: Cell<Timeouts>,
    config: RefCell<Arc<Config>>,
    pools: RefCell<Vec<Rc<LocalPool>>>,
}

pub(super) struct LocalPool {
    pub(super) served: Arc<ServedPool>,
    pub(super) pool: Pool,
    pub(super) keys_on_ip: bool,
    /// In the ring's order.
    pub(super) targets: Vec<Rc<Target>>,
    pub(super) ledger: Rc<Ledger>,
}

/// The part of a pool that outlasts reloads. A long response holds this, and not the ring.
pub(super) struct Ledger {
    pub(super) state: Arc<PoolState>,
    worker: usize,
    pub(super) budget: Budget,
    pub(super) streams: Streams,
}

pub(super) struct Target {
    pub(super) upstream: Arc<Upstream>,
    pub(super) connections: Connections<RequestBody>,
}

impl Proxy {
    pub(crate) fn new(
        worker: usize,
        all_counters: Arc<PerWorker<WorkerCounters>>,
        sink: Sink,
        config: Arc<Config>,
    ) -> Rc<Self> {
        Rc::new(Self {
            worker,
            all_counters,
            log: AccessBuffer::new(sink),
            log_format: config.log.access.into(),
            limits: config.limits.into(),
            timeouts: config.timeouts.into(),
            config: config.into(),
            pools: RefCell::default(),
        })
    }

    pub(crate) fn install(&self, snapshot: &Snapshot) {
        let old = self.pools.take();
        let old: HashMap<_, _> = old.iter().map(|pool| (&pool.served.config.name, pool)).collect();
        let localise = |served: &Arc<ServedPool>| match old.get(&served.config.name) {
            Some(&same) if Arc::ptr_eq(&same.served, served) => same.clone(),
            old => LocalPool::new(served, old.map(|old| &***old), self.worker),
        };
        self.pools.replace(snapshot.pools.iter().map(localise).collect());
        self.config.replace(snapshot.config.clone());
        self.log_format.set(snapshot.config.log.access);
        self.limits.set(snapshot.config.limits);
        self.timeouts.set(snapshot.config.timeouts);
    }

    #[inline]
    pub(super) fn route<B>(&self, request: &Request<B>) -> Result<Rc<LocalPool>, Error> {
        let index = self.config.borrow().routes.find(request).ok_or(Error::NoRoute)?;
        self.pools.borrow().get(index).cloned().ok_or(Error::NoRoute)
    }

    pub(super) fn has_key_source(&self, is_wanted: impl Fn(&KeySource) -> bool) -> bool {
        self.config.borrow().pools.iter().flat_map(|pool| &pool.keys).any(is_wanted)
    }

    pub(super) fn current(&self, state: &Arc<PoolState>) -> Option<Rc<LocalPool>> {
        self.pools.borrow().iter().find(|pool| Arc::ptr_eq(&pool.served.state, state)).cloned()
    }

    /// Sees to the streams whose keys have moved: those in `spans`, or without them, any.
    pub(crate) fn follow_moves(
        &self,
        pool: &Arc<PoolState>,
        to: &Placement,
        spans: Option<&[Span]>,
    ) {
        if let Some(pool) = self.current(pool) {
            pool.ledger.streams.review(to, spans);
        }
    }

    pub(crate) fn counters(&self) -> &WorkerCounters {
        self.all_counters.of(self.worker)
    }

    pub(crate) fn count_refusal(&self, refusal: Refusal) {
        self.counters().refusals[refusal as usize].add(1);
    }
}

impl LocalPool {
    fn new(served: &Arc<ServedPool>, old: Option<&Self>, worker: usize) -> Rc<Self> {
        let known = old.into_iter().flat_map(|old| &old.targets);
        let known: HashMap<_, _> = known.map(|target| (&target.upstream.name, target)).collect();
        let targets = served.members.iter().map(|member| {
            let kept = known
                .get(&member.config.name)
                .filter(|target| Arc::ptr_eq(target.connections.endpoint(), &member.endpoint));
            let target = kept.map(|&target| target.clone()).unwrap_or_else(|| {
                let connections = Connections::new(member.endpoint.clone());
                Rc::new(Target { upstream: member.upstream.clone(), connections })
            });
            target.connections.keep_for(served.config.timeouts.idle);
            target
        });
        let ledger = old.map(|old| old.ledger.clone()).unwrap_or_else(|| {
            let (budget, streams) = Default::default();
            Rc::new(Ledger { state: served.state.clone(), worker, budget, streams })
        });
        Rc::new(Self {
            served: served.clone(),
            pool: served.pool.for_worker(),
            keys_on_ip: served.config.keys.iter().any(KeySource::is_ip),
            targets: targets.collect(),
            ledger,
        })
    }
}

impl Ledger {
    #[inline]
    pub(super) fn counters(&self) -> &PoolCounters {
        self.state.counters.of(self.worker)
    }
}
