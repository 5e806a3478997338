//! Finds the key in a request. Pure: no I/O, no clock, no async.

pub(crate) mod cookie;
mod foreign;
pub(crate) mod host;
pub(crate) mod path;
mod pattern;
pub(crate) mod query;
mod source;

use std::borrow::Cow;
use std::net::IpAddr;

use http::Request;
use percent_encoding::percent_decode;

use crate::ring::Layout;
use source::Kind;
pub use source::{KeySource, ParseKeySourceError};

/// The request extension that the `ip` key source reads.
///
/// ```
/// let mut request = http::Request::new(());
/// request.extensions_mut().insert(ringway::ClientAddr([192, 0, 2, 7].into()));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientAddr(pub IpAddr);

impl KeySource {
    /// The value that this source yields for `request`, unless it is absent or empty.
    #[inline]
    pub(crate) fn find<'r, B>(
        &self,
        request: &'r Request<B>,
        layout: Layout,
    ) -> Option<Cow<'r, [u8]>> {
        let key = match layout {
            Layout::Even | Layout::Points => self.value(request),
            Layout::Nginx => foreign::nginx(self, request),
            Layout::Haproxy => foreign::haproxy(self, request),
            Layout::Envoy => foreign::envoy(self, request),
        };
        key.filter(|key| !key.is_empty())
    }

    #[inline]
    fn value<'r, B>(&self, request: &'r Request<B>) -> Option<Cow<'r, [u8]>> {
        let (uri, headers) = (request.uri(), request.headers());
        Some(match &self.0 {
            Kind::Header(name) => {
                headers.get_all(name).iter().find(|value| !value.is_empty())?.as_bytes().into()
            }
            Kind::Cookie(name) => cookie::values(headers, name).next()?.into(),
            Kind::Query(name) => query::find(uri.query()?, name)?,
            Kind::Path => decode(uri.path()),
            Kind::Pattern(pattern) => decode(pattern.capture(uri.path())?),
            Kind::Uri => match uri.query().filter(|query| !query.is_empty()) {
                Some(query) => [&*decode(uri.path()), b"?", &query::decode(query)].concat().into(),
                None => decode(uri.path()),
            },
            Kind::Host => host::of(request)?,
            Kind::Ip => {
                let ClientAddr(ip) = request.extensions().get()?;
                ip.to_canonical().to_string().into_bytes().into()
            }
        })
    }

    /// Whether this source could take a key from `path`.
    pub(crate) fn reads(&self, path: &str) -> bool {
        match &self.0 {
            Kind::Pattern(pattern) => pattern.fits(path),
            kind => matches!(kind, Kind::Path | Kind::Uri),
        }
    }

    /// What a log may show in place of `path`, if this source finds a key in it.
    pub(crate) fn mask_for_path(&self, path: &str, gave_the_key: bool) -> Option<&str> {
        match &self.0 {
            Kind::Pattern(pattern) if gave_the_key || pattern.fits(path) => Some(pattern.as_str()),
            Kind::Path | Kind::Uri if gave_the_key => Some("{path}"),
            _ => None,
        }
    }

    pub(crate) fn is_host(&self) -> bool {
        self.0 == Kind::Host
    }

    pub(crate) fn is_ip(&self) -> bool {
        self.0 == Kind::Ip
    }

    pub(crate) fn is_cookie(&self, name: &str) -> bool {
        matches!(&self.0, Kind::Cookie(own) if own == name)
    }
}

fn decode(text: &str) -> Cow<'_, [u8]> {
    percent_decode(text.as_bytes()).into()
}

#[cfg(test)]
mod tests;
