//! What issuing a session cookie takes on the wire.

use std::time::Duration;

use http::header::{CACHE_CONTROL, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request, Version};

use super::table::LocalPool;
use super::{Peer, fields};
use crate::clock::Time;
use crate::pool::{FreshKey, SessionKey};

/// Long enough for a browser's first requests, which it sends before it has the cookie.
const SHARING: Duration = Duration::from_secs(5);

/// Has parallel first requests on one HTTP/2 connection begin the same session.
#[inline]
pub(super) fn offer_shared_key<B>(request: &mut Request<B>, pool: &LocalPool, peer: &Peer) {
    // A proxy's connection carries many browsers.
    if request.version() != Version::HTTP_2
        || pool.pool.cookie().is_none()
        || peer.is_trusted_proxy()
    {
        return;
    }
    let now = Time::recent();
    let current = peer.shared_key.get().filter(|&(_, until)| now < until);
    let (key, until) = current.unwrap_or_else(|| (SessionKey::random(), now.after(SHARING)));
    peer.shared_key.set(Some((key, until)));
    request.extensions_mut().insert(FreshKey(key));
}

/// Adds the cookie, and keeps shared caches from handing it to everyone.
pub(super) fn set_cookie(headers: &mut HeaderMap, cookie: HeaderValue) {
    headers.append(SET_COOKIE, cookie);
    let mut directives = vec![&b"private"[..]];
    let mut quoting = false;
    for directive in fields::items(headers.get_all(CACHE_CONTROL)) {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default();
        let is_about_sharing = ["public", "private", "s-maxage"]
            .iter()
            .any(|own| name.eq_ignore_ascii_case(own.as_bytes()));
        // `private="a, b"` arrives here in pieces, which all have to go.
        if quoting || is_about_sharing {
            quoting ^= directive.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        } else {
            directives.push(directive);
        }
    }
    let directives = directives.join(&b", "[..]).try_into();
    headers.insert(CACHE_CONTROL, directives.unwrap_or(HeaderValue::from_static("private")));
    // These overrule Cache-Control at the caches that read them.
    for name in ["cdn-cache-control", "surrogate-control", "x-accel-expires"] {
        headers.remove(name);
    }
}
