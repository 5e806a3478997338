//! Membership and addresses from DNS, kept fresh as their TTLs end.

mod lookup;
mod members;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use crate::config::{Config, PoolConfig, UpstreamConfig};
use crate::task::OwnedTask;
use lookup::{Answer, Kind};

/// Bounds on the time between two lookups of a name, whatever its TTL.
const REFRESH: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));
const MAX_RETRY_WAIT: Duration = Duration::from_secs(5);
/// How long a start or a reload waits for the first answers.
const FIRST_ANSWERS: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Question {
    name: String,
    kind: Kind,
    resolvers: Vec<SocketAddr>,
}

#[derive(Default)]
pub(crate) struct Directory {
    /// Each holds the last good answer, and is `None` until the first lookup has ended.
    watches: HashMap<Question, (watch::Receiver<Option<Answer>>, OwnedTask)>,
    resolvers: HashMap<Vec<SocketAddr>, Arc<TokioResolver>>,
    changed: Arc<Notify>,
}

impl Directory {
    /// Begins to watch the names in `config`, and waits for a first lookup of each.
    pub(crate) async fn follow(&mut self, config: &Config) -> anyhow::Result<()> {
        let mut first = Vec::new();
        for question in config.pools.iter().flat_map(|pool| questions(pool)) {
            if self.watches.contains_key(&question) {
                continue;
            }
            let resolver = match self.resolvers.get(&question.resolvers) {
                Some(resolver) => resolver.clone(),
                None => Arc::new(lookup::resolver(&question.resolvers)?),
            };
            self.resolvers.insert(question.resolvers.clone(), resolver.clone());
            let (publish, latest) = watch::channel(None);
            first.push(latest.clone());
            let task = keep_fresh(question.clone(), resolver, publish, self.changed.clone());
            self.watches.insert(question, (latest, OwnedTask::spawn(task)));
        }
        let answered =
            first.iter_mut().map(async |latest| drop(latest.wait_for(Option::is_some).await));
        _ = tokio::time::timeout(FIRST_ANSWERS, join_all(answered)).await;
        Ok(())
    }

    /// Stops watching the names that are not in `config`.
    pub(crate) fn prune(&mut self, config: &Config) {
        let wanted: HashSet<_> = config.pools.iter().flat_map(|pool| questions(pool)).collect();
        self.watches.retain(|question, _| wanted.contains(question));
        self.resolvers.retain(|own, _| wanted.iter().any(|question| question.resolvers == *own));
    }

    /// Ends when some answer is not what it was.
    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// A pool's upstreams as things stand, each with the addresses of its host name.
    pub(crate) fn members(&self, pool: &PoolConfig) -> Vec<(UpstreamConfig, Vec<IpAddr>)> {
        let answer = |question| {
            let latest =
                self.watches.get(&question).and_then(|(latest, _)| latest.borrow().clone());
            latest.unwrap_or_default()
        };
        if let Some(discovery) = &pool.dns.discovery {
            return members::discovered(
                discovery,
                &questions(pool).next().map(answer).unwrap_or_default(),
            );
        }
        let resolve = |upstream: &UpstreamConfig| {
            let name = upstream.address.host_name();
            let ips = name.map(|name| answer(Question::new(name, Kind::Addresses, pool)).ips);
            (upstream.clone(), ips.unwrap_or_default())
        };
        pool.upstreams.iter().map(resolve).collect()
    }
}

impl Question {
    fn new(name: &str, kind: Kind, pool: &PoolConfig) -> Self {
        Self { name: name.into(), kind, resolvers: pool.dns.resolvers.clone() }
    }
}

fn questions(pool: &PoolConfig) -> impl Iterator<Item = Question> {
    let membership = pool.dns.discovery.iter().map(|discovery| {
        (&*discovery.name, if discovery.port.is_some() { Kind::Addresses } else { Kind::Services })
    });
    let hosts = pool.upstreams.iter().filter_map(|upstream| upstream.address.host_name());
    let all = membership.chain(hosts.map(|name| (name, Kind::Addresses)));
    all.map(|(name, kind)| Question::new(name, kind, pool))
}

async fn keep_fresh(
    question: Question,
    resolver: Arc<TokioResolver>,
    publish: watch::Sender<Option<Answer>>,
    changed: Arc<Notify>,
) {
    let (name, mut failures) = (&question.name, 0);
    loop {
        let last = publish.borrow().clone().unwrap_or_default();
        let (answer, wait) = match lookup::ask(&resolver, name, question.kind, &last).await {
            Ok((answer, ttl)) => {
                if std::mem::take(&mut failures) > 0 {
                    info!(name, "the name resolves again");
                }
                (answer, ttl.clamp(REFRESH.0, REFRESH.1))
            }
            Err(why) => {
                failures += 1;
                if failures == 1 {
                    warn!(name, why, "the name does not resolve; any earlier answer is kept");
                }
                (last.clone(), REFRESH.0.saturating_mul(failures).min(MAX_RETRY_WAIT))
            }
        };
        if answer != last {
            changed.notify_one();
        }
        publish.send_replace(Some(answer));
        tokio::time::sleep(wait).await;
    }
}
