//! Fields that belong to one hop, and so are not passed on.

use http::header::{self, Entry, GetAll};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(super) const PREVIOUS_UPSTREAM: HeaderName =
    HeaderName::from_static("ringway-previous-upstream");

/// The items of a comma-separated field.
pub(super) fn items<'h>(
    values: GetAll<'h, HeaderValue>,
) -> impl DoubleEndedIterator<Item = &'h [u8]> {
    let items = values.into_iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

fn has_item(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    items(headers.get_all(name)).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// hyper undoes only the chunking, so any other coding would be passed on without its label.
pub(super) fn is_plain_or_chunked(codings: GetAll<'_, HeaderValue>) -> bool {
    let mut codings = items(codings);
    codings.next().is_none_or(|only| only.eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

/// What the fields that were removed had asked for.
#[derive(Default)]
pub(super) struct Hop {
    pub(super) takes_trailers: bool,
    /// The protocols to switch to.
    pub(super) upgrade: Option<HeaderValue>,
    pub(super) has_unknown_coding: bool,
}

/// Removes the hop-by-hop fields, those that `Connection` names, and those that `also` does.
#[inline]
pub(super) fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) -> Hop {
    // Most heads have at most a `Connection`, so one pass spares a lookup for each name.
    let (mut has_connection, mut has_others) = (false, false);
    for name in headers.keys().map(HeaderName::as_str) {
        has_connection |= name == "connection";
        has_others |= is_hop_by_hop(name) || also(name);
    }
    let hop = if has_others { read_hop(headers) } else { Hop::default() };
    if has_connection {
        strip_connection(headers);
    }
    while has_others
        && let Some(name) =
            headers.keys().find(|name| is_hop_by_hop(name.as_str()) || also(name.as_str())).cloned()
    {
        headers.remove(name);
    }
    hop
}

#[inline]
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "keep-alive"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
    )
}

fn read_hop(headers: &mut HeaderMap) -> Hop {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    // HTTP/2 inside a tunnel would slip past routing and the forwarding fields.
    let is_http2 = |protocol: &[u8]| protocol.to_ascii_lowercase().starts_with(b"h2");
    let protocols: Vec<_> =
        items(headers.get_all(header::UPGRADE)).filter(|p| !is_http2(p)).collect();
    let upgrades = !protocols.is_empty() && has_item(headers, header::CONNECTION, "upgrade");
    Hop {
        takes_trailers: has_item(headers, header::TE, "trailers"),
        upgrade: upgrades.then(|| protocols.join(&b", "[..]).try_into().ok()).flatten(),
        has_unknown_coding: !is_plain_or_chunked(headers.get_all(header::TRANSFER_ENCODING)),
    }
}

fn strip_connection(headers: &mut HeaderMap) {
    let is_option = |item: &[u8]| {
        item.eq_ignore_ascii_case(b"keep-alive") || item.eq_ignore_ascii_case(b"close")
    };
    if let Entry::Occupied(field) = headers.entry(header::CONNECTION)
        && field.iter().all(|value| is_option(value.as_bytes()))
    {
        field.remove();
        return;
    }
    let named: Vec<_> = items(headers.get_all(header::CONNECTION))
        .filter(|item| !is_option(item))
        .filter_map(|item| HeaderName::from_bytes(item).ok())
        // Without these two the message would be routed or framed differently further on.
        .filter(|name| name != header::HOST && name != header::CONTENT_LENGTH)
        .collect();
    headers.remove(header::CONNECTION);
    for name in named {
        headers.remove(name);
    }
}

pub(super) fn ask_to_upgrade(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.insert(header::UPGRADE, protocols);
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
}
