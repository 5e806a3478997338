//! A pool's members: `upstreams`, or `[pools.NAME.dns]`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::reader::{
    Table, count, flag, flag_or_duration, list, located, name, number, parsed, section, text_or,
};
use crate::net::{Address, Host, parse_socket_address};
use crate::ring::{MAX_UPSTREAMS, Weight};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamConfig {
    pub(crate) name: String,
    pub(crate) address: Address,
    pub(crate) weight: f64,
    /// 0 for a primary. Each higher rank serves only when no lower one can.
    pub(crate) rank: usize,
    /// The time that a drain takes, if the upstream is to be drained.
    pub(crate) drain: Option<Duration>,
}

impl UpstreamConfig {
    pub(crate) fn at(address: Address) -> Self {
        Self { name: address.place.to_string(), address, weight: 1.0, rank: 0, drain: None }
    }
}

pub(super) fn read_all(table: &mut Table) -> Vec<UpstreamConfig> {
    let bare = parsed(|text| text.parse().map(UpstreamConfig::at));
    let upstreams = table.get(
        "upstreams",
        list(located(text_or(bare, section(read))), 1..=MAX_UPSTREAMS),
        "The servers, each an address or a table.",
    );
    let mut names = HashSet::new();
    let mut distinct = Vec::new();
    for (upstream, spot) in upstreams.unwrap_or_default() {
        if names.insert(upstream.name.clone()) {
            distinct.push(upstream);
        } else {
            let name = &upstream.name;
            table.complain_at(&spot, format!("two upstreams are named {name:?}: rename one"));
        }
    }
    distinct
}

fn read(table: &mut Table) -> Option<UpstreamConfig> {
    let weight = number(0.0..=10_000.0).then(|weight| {
        Weight::new(weight).map(Weight::as_f64).ok_or("write 0, or at least 0.000001".into())
    });
    let name = table.get("name", name(), "Its identity on the ring. The default is the address.");
    let address =
        table.require("address", parsed(str::parse), "Where to dial, such as \"127.0.0.1:9001\".");
    let weight = table.get("weight", weight, "Its share of keys, relative to the others.");
    let backup = table.get("backup", flag(), "Whether it serves only when no other can.");
    let drain = table.get("drain", flag_or_duration(), "Takes its keys away, at once or slowly.");
    let defaults = UpstreamConfig::at(address?);
    Some(UpstreamConfig {
        name: name.unwrap_or(defaults.name),
        weight: weight.unwrap_or(defaults.weight),
        rank: backup.unwrap_or(false).into(),
        drain: drain.flatten(),
        ..defaults
    })
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct DnsConfig {
    /// `None` if the pool lists its upstreams, and only their host names need resolving.
    pub(crate) discovery: Option<Discovery>,
    /// Empty for the system's.
    pub(crate) resolvers: Vec<SocketAddr>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Discovery {
    pub(crate) name: String,
    /// With a port the name has A and AAAA records; without, SRV records.
    pub(crate) port: Option<u16>,
    pub(crate) tls: bool,
}

pub(super) fn read_dns(table: &mut Table) -> Option<DnsConfig> {
    let name = parsed(|text| match text.parse()? {
        Host::Name(name) => Ok(name),
        Host::Ip(_) => Err("write a name to look up, or list this address in upstreams".into()),
    });
    let name = table.get("name", name, "The name whose records are the upstreams.");
    let port = table.get("port", count(1..=65_535), "Their port. Without it, SRV is asked for.");
    let tls = table.get("tls", flag(), "Whether to dial them with TLS.").unwrap_or(false);
    let resolvers = list(parsed(|text| parse_socket_address(text, Some(53))), 1..=8);
    let resolvers = table.get("resolver", resolvers, "DNS servers, in place of the system's.");
    if !table.has("name") && (table.has("port") || table.has("tls")) {
        table.complain("name", "this setting is missing. Give the name to look up.");
    }
    Some(DnsConfig {
        discovery: name.map(|name| Discovery { name, port: port.map(|port| port as u16), tls }),
        resolvers: resolvers.unwrap_or_default(),
    })
}
