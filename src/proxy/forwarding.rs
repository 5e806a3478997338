//! Who the client is, and the fields that tell the upstream.

use std::net::{IpAddr, SocketAddr};

use http::header::{FORWARDED, HOST, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::{Peer, fields};

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// Whether a field says something about the client that only a trusted proxy may say.
#[inline]
pub(super) fn is_claim(name: &str) -> bool {
    matches!(
        name,
        "forwarded"
            | "x-real-ip"
            | "x-forwarded-for"
            | "x-forwarded-proto"
            | "x-forwarded-host"
            | "x-forwarded-port"
    )
}

pub(super) fn ip_value(ip: IpAddr) -> HeaderValue {
    ip.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}

/// Follows the chain of proxies back from `peer`, for as long as each one is `trusted`.
pub(super) fn client_ip(
    headers: &HeaderMap,
    peer: IpAddr,
    trusted: impl Fn(IpAddr) -> bool,
) -> IpAddr {
    let mut listed = fields::items(headers.get_all(FOR)).map(Some);
    let mut standard = fields::items(headers.get_all(FORWARDED)).map(|hop| parameter(hop, "for"));
    let chain: &mut dyn DoubleEndedIterator<Item = _> =
        if headers.contains_key(FOR) { &mut listed } else { &mut standard };
    let mut client = peer;
    while trusted(client)
        && let Some(before) = chain.next_back().flatten().and_then(parse_node)
    {
        client = before;
    }
    client
}

/// A parameter of one element of `Forwarded`, without its quotes.
fn parameter<'e>(element: &'e [u8], name: &str) -> Option<&'e [u8]> {
    element.split(|&byte| byte == b';').find_map(|pair| {
        let (own, value) = pair.trim_ascii().split_at_checked(name.len())?;
        match value.strip_prefix(b"=").filter(|_| own.eq_ignore_ascii_case(name.as_bytes()))? {
            [b'"', quoted @ .., b'"'] => Some(quoted),
            plain => Some(plain),
        }
    })
}

/// An address, with or without a port and brackets.
fn parse_node(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?;
    let bare = node.strip_prefix('[').and_then(|node| node.strip_suffix(']')).unwrap_or(node);
    let ip = bare.parse().or_else(|_| node.parse::<SocketAddr>().map(|address| address.ip()));
    ip.ok().map(|ip| ip.to_canonical())
}

/// Adds our hop. Claims from a peer that is not `trusted` must have been removed.
#[inline]
pub(super) fn add(
    headers: &mut HeaderMap,
    peer: &Peer,
    trusted: bool,
    client: IpAddr,
    version: Version,
) {
    let via = HeaderValue::from_static(match version {
        Version::HTTP_2 => "2 ringway",
        Version::HTTP_10 => "1.0 ringway",
        _ => "1.1 ringway",
    });
    let proto = HeaderValue::from_static(if peer.over_tls { "https" } else { "http" });
    let host = headers.get(HOST).cloned();
    headers.reserve(4);
    extend(headers, VIA, via);
    if trusted {
        carry_over_forwarded(headers, peer, client);
    }
    extend(headers, FOR, peer.ip_text.clone());
    headers.entry(PROTO).or_insert(proto);
    if let Some(host) = host {
        headers.entry(FORWARDED_HOST).or_insert(host);
    }
}

/// Repeats what `Forwarded` says in the fields that most applications read, and extends it.
fn carry_over_forwarded(headers: &mut HeaderMap, peer: &Peer, client: IpAddr) {
    let Some(last) = fields::items(headers.get_all(FORWARDED)).next_back() else { return };
    let said = |name| parameter(last, name).and_then(|value| HeaderValue::from_bytes(value).ok());
    let origin = (client != peer.ip).then(|| ip_value(client));
    for (name, value) in [(PROTO, said("proto")), (FORWARDED_HOST, said("host")), (FOR, origin)] {
        if let Some(value) = value {
            headers.entry(name).or_insert(value);
        }
    }
    let element = match peer.ip {
        IpAddr::V4(ip) => format!("for={ip}"),
        IpAddr::V6(ip) => format!("for=\"[{ip}]\""),
    };
    if let Ok(element) = element.try_into() {
        extend(headers, FORWARDED, element);
    }
}

/// Adds to a list in one field, because many applications read only the first.
#[inline]
fn extend(headers: &mut HeaderMap, name: HeaderName, item: HeaderValue) {
    match headers.entry(name) {
        http::header::Entry::Vacant(entry) => _ = entry.insert(item),
        http::header::Entry::Occupied(mut entry) => {
            let items = entry.iter().chain([&item]).map(HeaderValue::as_bytes);
            let joined = items.filter(|item| !item.is_empty()).collect::<Vec<_>>().join(&b", "[..]);
            entry.insert(joined.try_into().unwrap_or(item));
        }
    }
}

/// Whether the client used TLS, to us or to a trusted proxy. Reads what [`add`] left.
pub(super) fn came_over_tls(headers: &HeaderMap) -> bool {
    fields::items(headers.get_all(PROTO)).next().is_some_and(|it| it.eq_ignore_ascii_case(b"https"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn client(fields: &[(HeaderName, &[u8])]) -> String {
        let fields =
            fields.iter().map(|(name, value)| (name.clone(), (*value).try_into().unwrap()));
        let trusted = |ip: IpAddr| ip.to_string().starts_with("10.");
        client_ip(&fields.collect(), [10, 0, 0, 1].into(), trusted).to_string()
    }

    #[test]
    fn the_client_is_the_last_address_that_is_not_a_trusted_proxy() {
        for (name, value, expected) in [
            (FOR, "6.6.6.6, 192.0.2.7, 10.0.0.2", "192.0.2.7"),
            (FOR, "10.0.0.3,,10.0.0.2", "10.0.0.3"),
            (FOR, "192.0.2.7:4711", "192.0.2.7"),
            (FOR, "::ffff:192.0.2.7", "192.0.2.7"),
            (FOR, "6.6.6.6, unknown", "10.0.0.1"),
            (FORWARDED, "for=6.6.6.6, proto=https; For=\"[2001:db8::7]:80\"", "2001:db8::7"),
            (FORWARDED, "for=6.6.6.6, proto=https", "10.0.0.1"),
        ] {
            assert_eq!(client(&[(name, value.as_bytes())]), expected, "{value}");
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn nothing_that_a_client_writes_hides_what_its_proxy_adds(mut forged in any::<Vec<u8>>()) {
            forged.retain(|byte| !byte.is_ascii_control());
            for (name, added) in [(FOR, &b", 192.0.2.7"[..]), (FORWARDED, b", for=192.0.2.7")] {
                client(&[(name.clone(), &forged)]);
                prop_assert_eq!(client(&[(name, &[&forged, added].concat())]), "192.0.2.7");
            }
        }
    }
}
