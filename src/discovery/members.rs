//! Turns DNS records into upstreams. Placement depends on this, so it is frozen.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::lookup::{Answer, Service};
use crate::config::{Discovery, UpstreamConfig};
use crate::net::{Address, Host, Place};

/// Further SRV priorities share the last rank.
const MAX_RANK: usize = 7;
/// RFC 2782 gives a weight of 0 "a very small chance" beside others that have weight.
const TOKEN_WEIGHT: f64 = 0.001;

pub(super) fn discovered(
    discovery: &Discovery,
    answer: &Answer,
) -> Vec<(UpstreamConfig, Vec<IpAddr>)> {
    let at = |host, port| {
        UpstreamConfig::at(Address { place: Place::Tcp(host, port), tls: discovery.tls })
    };
    if let Some(port) = discovery.port {
        return answer.ips.iter().map(|&ip| (at(Host::Ip(ip), port), Vec::new())).collect();
    }
    let services = &answer.services;
    let priorities: BTreeSet<_> = services.iter().map(|service| service.priority).collect();
    let weighted: BTreeSet<_> =
        services.iter().filter(|it| it.weight > 0).map(|it| it.priority).collect();
    // SRV weights go up to 65,535 and ours to 10,000.
    let divisor = if services.iter().any(|service| service.weight > 10_000) { 10.0 } else { 1.0 };
    let member = |service: &Service| {
        let weight = match service.weight {
            0 if weighted.contains(&service.priority) => TOKEN_WEIGHT,
            0 => 1.0,
            weight => f64::from(weight) / divisor,
        };
        let rank = priorities.range(..service.priority).take(MAX_RANK).count();
        let upstream = at(Host::Name(service.target.clone()), service.port);
        (UpstreamConfig { weight, rank, ..upstream }, service.ips.clone())
    };
    services.iter().map(member).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn srv_priorities_become_ranks_and_weights_stay_in_range() {
        let service = |(target, priority, weight): (&str, _, _)| Service {
            target: target.into(),
            port: 80,
            priority,
            weight,
            ips: Vec::new(),
        };
        let services = [("a.x.", 10, 65_535), ("b.x.", 10, 0), ("c.x.", 50, 0), ("d.x.", 20, 5)];
        let answer = Answer { ips: Vec::new(), services: services.map(service).into() };
        let members = discovered(&Discovery { name: "x".into(), port: None, tls: false }, &answer);
        let members: Vec<_> =
            members.iter().map(|(it, _)| (&*it.name, it.rank, it.weight)).collect();
        assert_eq!(
            members,
            [("a.x:80", 0, 6553.5), ("b.x:80", 0, 0.001), ("c.x:80", 2, 1.0), ("d.x:80", 1, 0.5)]
        );
    }
}
