//! One round of questions to DNS.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};

const CONCURRENT_TARGETS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// A and AAAA.
    Addresses,
    /// SRV.
    Services,
}

/// Sorted, because servers shuffle their records.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Answer {
    pub(super) ips: Vec<IpAddr>,
    pub(super) services: Vec<Service>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Service {
    pub(super) target: String,
    pub(super) port: u16,
    pub(super) priority: u16,
    pub(super) weight: u16,
    pub(super) ips: Vec<IpAddr>,
}

/// Asks `servers`, or without any, those of the system.
pub(super) fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
    let server = |address: &SocketAddr| {
        // TCP too, for answers that do not fit a datagram.
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    // A machine without a resolver still has its hosts file.
    let system = servers.is_empty().then(TokioResolver::builder_tokio).and_then(Result::ok);
    let mut builder = system.unwrap_or_else(|| {
        let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
    });
    let options = builder.options_mut();
    // Each name is asked for only when its TTL has ended, so a cache could only be stale.
    options.cache_size = 0;
    options.negative_max_ttl = Some(Duration::ZERO);
    options.timeout = options.timeout.min(Duration::from_secs(2));
    options.max_active_requests = 1024;
    builder.build()
}

/// The answer and for how long it holds. What fails in part keeps that part of the `last` one.
pub(super) async fn ask(
    resolver: &TokioResolver,
    name: &str,
    kind: Kind,
    last: &Answer,
) -> Result<(Answer, Duration), String> {
    if kind == Kind::Addresses {
        let (ips, ttl) = addresses(resolver, name, &last.ips).await?;
        return Ok((Answer { ips, services: Vec::new() }, ttl));
    }
    let (records, ttl) = records(resolver, name, RecordType::SRV).await?;
    let targets = records.into_iter().filter_map(|record| match record {
        RData::SRV(service) if !service.target.is_root() && service.port != 0 => Some(service),
        _ => None,
    });
    let resolved = stream::iter(targets).map(async |service| {
        let target = service.target.to_ascii().to_ascii_lowercase();
        let known = last.services.iter().find(|known| known.target == target);
        let known = known.map_or(&[][..], |known| &known.ips);
        let found = addresses(resolver, &target, known).await;
        let (ips, ttl) = found.unwrap_or_else(|_| (known.to_vec(), Duration::ZERO));
        (
            Service {
                target,
                port: service.port,
                priority: service.priority,
                weight: service.weight,
                ips,
            },
            ttl,
        )
    });
    let (mut services, ttls): (Vec<_>, Vec<_>) =
        resolved.buffer_unordered(CONCURRENT_TARGETS).unzip().await;
    if services.is_empty() {
        return Err("it has no SRV records; for A and AAAA records, give a port".into());
    }
    services.sort();
    services.dedup_by(|one, other| (&one.target, one.port) == (&other.target, other.port));
    Ok((Answer { ips: Vec::new(), services }, ttls.into_iter().fold(ttl, Duration::min)))
}

async fn addresses(
    resolver: &TokioResolver,
    name: &str,
    last: &[IpAddr],
) -> Result<(Vec<IpAddr>, Duration), String> {
    let (v4, v6) = tokio::join!(
        records(resolver, name, RecordType::A),
        records(resolver, name, RecordType::AAAA)
    );
    let (mut ips, mut kept, mut ttl, mut failure) = (Vec::new(), Vec::new(), Duration::MAX, None);
    for (family, is_v4) in [(v4, true), (v6, false)] {
        match family {
            Ok((records, own_ttl)) => {
                ips.extend(records.iter().filter_map(RData::ip_addr));
                ttl = ttl.min(own_ttl);
            }
            Err(why) => {
                kept.extend(last.iter().filter(|ip| ip.is_ipv4() == is_v4));
                failure.get_or_insert(why);
            }
        }
    }
    if ips.is_empty() {
        return Err(failure.unwrap_or("it has no A or AAAA records".into()));
    }
    ips.append(&mut kept);
    ips.sort();
    ips.dedup();
    Ok((ips, ttl))
}

/// "There are none" is an answer, and not a failure.
async fn records(
    resolver: &TokioResolver,
    name: &str,
    kind: RecordType,
) -> Result<(Vec<RData>, Duration), String> {
    match resolver.lookup(name, kind).await {
        Ok(found) => {
            let ttl = found.valid_until().saturating_duration_since(Instant::now());
            Ok((found.answers().iter().map(|record| record.data.clone()).collect(), ttl))
        }
        Err(error) if error.is_no_records_found() => Ok((Vec::new(), Duration::MAX)),
        Err(error) => Err(error.to_string()),
    }
}
