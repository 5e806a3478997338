//! Checks a request's head, and brings every HTTP version to one form: a path and a `Host`.

use http::header::{COOKIE, Entry, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, Version};
use http_body::Body;

use super::{Error, Peer, fields};
use crate::key::host::without_port;

#[inline]
pub(super) fn admit(request: &mut Request<impl Body>, peer: &Peer) -> Result<(), Error> {
    if peer.is_surplus {
        return Err(Error::TooManyConnections);
    }
    if request.method() == Method::CONNECT {
        return Err(Error::Connect);
    }
    let path = request.uri().path();
    if !path.starts_with('/') && (path != "*" || request.method() != Method::OPTIONS) {
        return Err(Error::BadTarget);
    }
    settle_host(request)?;
    if request.version() == Version::HTTP_2 {
        join_cookies(request.headers_mut());
    }
    if !request.body().is_end_stream() {
        if !fields::is_plain_or_chunked(request.headers().get_all(TRANSFER_ENCODING)) {
            return Err(Error::TransferCoding);
        }
        let limit = peer.proxy.limits.get().body_size;
        if limit.is_some_and(|limit| request.body().size_hint().lower() > limit) {
            return Err(Error::BodyTooLarge);
        }
    }
    Ok(())
}

fn settle_host<B>(request: &mut Request<B>) -> Result<(), Error> {
    let mut fields = request.headers().get_all(HOST).into_iter().map(HeaderValue::as_bytes);
    let (field, None) = (fields.next(), fields.next()) else { return Err(Error::BadHost) };
    let Some(authority) = request.uri().authority().map(|authority| authority.as_str()) else {
        let acceptable = field.map_or(request.version() == Version::HTTP_10, is_valid_host);
        return acceptable.then_some(()).ok_or(Error::BadHost);
    };
    let default_port =
        if request.uri().scheme_str() == Some("https") { &b":443"[..] } else { b":80" };
    let agrees = |field: &[u8]| {
        let [one, other] = [field, authority.as_bytes()];
        let [one, other] = [one, other].map(|host| host.strip_suffix(default_port).unwrap_or(host));
        one.eq_ignore_ascii_case(other)
    };
    if !is_valid_host(authority.as_bytes()) || !field.is_none_or(agrees) {
        return Err(Error::BadHost);
    }
    if field.is_none() {
        let host = authority.try_into().map_err(|_| Error::BadHost)?;
        request.headers_mut().insert(HOST, host);
    }
    let path = std::mem::take(request.uri_mut()).into_parts().path_and_query;
    *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
    Ok(())
}

#[inline]
fn is_valid_host(authority: &[u8]) -> bool {
    match without_port(authority) {
        [] => false,
        [b'[', address @ .., b']'] => {
            address.iter().all(|&byte| byte.is_ascii_hexdigit() || byte == b':' || byte == b'.')
        }
        name => name
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b'~')),
    }
}

/// HTTP/2 splits cookies over several fields, which HTTP/1 does not allow.
fn join_cookies(headers: &mut HeaderMap) {
    if let Entry::Occupied(mut cookies) = headers.entry(COOKIE)
        && cookies.iter().nth(1).is_some()
    {
        let crumbs: Vec<_> = cookies.iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::try_from(crumbs.join(&b"; "[..])) {
            cookies.insert(joined);
        }
    }
}
