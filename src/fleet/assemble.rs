//! Makes the next snapshot, keeping all that it can of the last.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{
    Cause, Change, Events, Member, Moved, Plan, PoolState, ServedPool, Snapshot, Upstream,
};
use crate::client::Endpoint;
use crate::config::{Config, HeadLimits, PoolConfig, UpstreamConfig};
use crate::pool::{Pool, Tiers};
use crate::ring::Ring;

/// A pool's upstreams, each with the addresses of its host name.
type Resolved = Vec<(UpstreamConfig, Vec<IpAddr>)>;

#[derive(Clone)]
pub(crate) struct Assembler {
    pub(crate) workers: usize,
    pub(crate) events: Events,
    pub(crate) moved: mpsc::UnboundedSender<Moved>,
}

/// Nothing that is serving has been touched yet, so dropping this undoes it.
pub(crate) struct Draft {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) plans: Vec<Plan>,
    pub(crate) changes: Vec<(Arc<PoolState>, Change)>,
}

impl Assembler {
    /// Builds rings, so it blocks. `members` goes with the config's pools.
    pub(crate) fn assemble(
        &self,
        config: Arc<Config>,
        members: Vec<Resolved>,
        old: Option<(&Snapshot, Cause)>,
    ) -> Result<Draft, String> {
        let previous = |name: &str| old.and_then(|(old, _)| old.pool(name));
        let pools = config.pools.iter().zip(members).map(|(pool, members)| {
            let served = self.pool(pool, members, previous(&pool.name), config.limits.head);
            served.map_err(|why| format!("pools.{}: {why}", pool.name))
        });
        let snapshot = Arc::new(Snapshot { pools: pools.collect::<Result<_, _>>()?, config });

        let (mut plans, mut changes) = (Vec::new(), Vec::new());
        let Some((old, cause)) = old else { return Ok(Draft { snapshot, plans, changes }) };
        let nothing = Ring::builder().build().map_err(|error| error.to_string())?;
        for new in &snapshot.pools {
            let name = &new.config.name;
            let change = old.pool(name).map(|old| Change::between(old, new, cause));
            plans.push(match &change {
                None => Plan::between(name, &nothing, new.pool.ring()),
                Some(None) => Plan::unchanged(name),
                Some(Some(change)) => change.plan.clone(),
            });
            changes.extend(change.flatten().map(|change| (new.state.clone(), change)));
        }
        let removed = old.pools.iter().filter(|old| snapshot.pool(&old.config.name).is_none());
        plans.extend(removed.map(|old| Plan::between(&old.config.name, old.pool.ring(), &nothing)));
        Ok(Draft { snapshot, plans, changes })
    }

    fn pool(
        &self,
        config: &Arc<PoolConfig>,
        resolved: Resolved,
        old: Option<&Arc<ServedPool>>,
        head: HeadLimits,
    ) -> Result<Arc<ServedPool>, String> {
        let known = old.into_iter().flat_map(|old| old.members.iter());
        let known: HashMap<_, _> = known.map(|member| (&member.config.name, member)).collect();
        if resolved.is_empty() && !known.is_empty() {
            return Err(
                "its dns name has no records, and the pool would lose all its upstreams".into()
            );
        }
        let member = |(upstream, ips): (UpstreamConfig, Vec<IpAddr>)| {
            let endpoint = Endpoint::new(&upstream.address, &ips, config, head);
            let (endpoint, state) = match known.get(&upstream.name) {
                Some(old) if *old.endpoint == endpoint => {
                    (old.endpoint.clone(), old.upstream.clone())
                }
                Some(old) => (endpoint.into(), old.upstream.clone()),
                None => (
                    endpoint.into(),
                    Upstream::new(&upstream.name, self.workers, known.is_empty()).into(),
                ),
            };
            Member { config: upstream, endpoint, upstream: state }
        };
        let members: Arc<[Member]> = resolved.into_iter().map(member).collect();
        if let Some(old) =
            old.filter(|old| Arc::ptr_eq(&old.config, config) && old.members == members)
        {
            return Ok(old.clone());
        }

        let upstreams: Vec<_> = members.iter().map(|member| member.config.clone()).collect();
        let ingredients: Arc<[_]> = config.rings(&upstreams).into();
        let (tiers, ingredients) = match old.filter(|old| old.ingredients == ingredients) {
            Some(old) => (old.pool.tiers().clone(), old.ingredients.clone()),
            None => {
                (Tiers::build(&ingredients).map_err(|error| error.to_string())?.into(), ingredients)
            }
        };
        let state = old.map(|old| old.state.clone()).unwrap_or_else(|| {
            PoolState::new(&config.name, self.workers, self.events.clone(), self.moved.clone())
        });
        let pool = Pool::configured(config, tiers);
        Ok(Arc::new(ServedPool { config: config.clone(), pool, ingredients, members, state }))
    }
}

impl PartialEq for Member {
    fn eq(&self, other: &Self) -> bool {
        self.config == other.config && Arc::ptr_eq(&self.endpoint, &other.endpoint)
    }
}
