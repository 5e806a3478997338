//! Chooses a pool by host and path. Pure.

use std::collections::HashMap;
use std::str::FromStr;

use http::Request;

use crate::key::host;
use crate::key::path::normalise;
use crate::net::Host;

#[derive(Debug, Default)]
pub(crate) enum HostPattern {
    #[default]
    Any,
    Exact(String),
    /// What must follow the wildcard, with its leading dot.
    Suffix(String),
}

/// Normalised, and without a trailing slash, so the root is empty.
#[derive(Debug, Default)]
pub(crate) struct PathPrefix(Vec<u8>);

#[derive(Default)]
pub(crate) struct Routes {
    exact: HashMap<Vec<u8>, Prefixes>,
    suffix: HashMap<Vec<u8>, Prefixes>,
    any: Prefixes,
}

/// Prefixes with their pools, longest first.
#[derive(Default)]
struct Prefixes(Vec<(Vec<u8>, usize)>);

impl Routes {
    /// Returns false if there already is a route for this host and prefix.
    pub(crate) fn insert(&mut self, host: HostPattern, prefix: PathPrefix, pool: usize) -> bool {
        let Prefixes(prefixes) = match host {
            HostPattern::Any => &mut self.any,
            HostPattern::Exact(host) => self.exact.entry(host.into()).or_default(),
            HostPattern::Suffix(suffix) => self.suffix.entry(suffix.into()).or_default(),
        };
        let wanted = (prefix.0.len(), &prefix.0);
        let place = prefixes.binary_search_by(|(own, _)| wanted.cmp(&(own.len(), own)));
        place.map_err(|place| prefixes.insert(place, (prefix.0, pool))).is_err()
    }

    /// The pool of the most specific host that has a matching prefix, by its longest one.
    #[inline]
    pub(crate) fn find<B>(&self, request: &Request<B>) -> Option<usize> {
        let by_host = !self.exact.is_empty() || !self.suffix.is_empty();
        if let (false, [(prefix, pool)]) = (by_host, &self.any.0[..])
            && prefix.is_empty()
        {
            return Some(*pool);
        }
        // So that no spelling reaches a pool that the plain path would not.
        let path = normalise(request.uri().path().as_bytes());
        let host = host::of(request).unwrap_or_default();
        let dots = (1..host.len()).filter(|&at| host[at] == b'.');
        let wildcards = dots.filter_map(|dot| self.suffix.get(&host[dot..]));
        let mut candidates = self.exact.get(&*host).into_iter().chain(wildcards).chain([&self.any]);
        candidates.find_map(|prefixes| prefixes.find(&path))
    }
}

impl Prefixes {
    fn find(&self, path: &[u8]) -> Option<usize> {
        let covers = |prefix: &[u8]| {
            prefix.is_empty() || matches!(path.strip_prefix(prefix), Some([] | [b'/', ..]))
        };
        self.0.iter().find(|(prefix, _)| covers(prefix)).map(|&(_, pool)| pool)
    }
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let host = |text: &str| text.parse::<Host>().map(|host| host.to_string());
        let pattern = match text.strip_prefix('*') {
            Some("") => Ok(Self::Any),
            Some(rest) if rest.starts_with('.') => {
                host(&rest[1..]).map(|domain| Self::Suffix(format!(".{domain}")))
            }
            _ => host(text).map(Self::Exact),
        };
        let advice =
            "write a host such as \"example.com\" or \"*.example.com\", with no scheme or port";
        pattern.map_err(|_| advice.into())
    }
}

impl FromStr for PathPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(['*', '?', '#']) {
            return Err("write plain segments such as \"/api\", which covers all below it".into());
        }
        let mut prefix = normalise(format!("//{text}/").as_bytes()).into_owned();
        prefix.pop();
        Ok(Self(prefix))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn routes(table: &[(&str, &str)]) -> Routes {
        let mut routes = Routes::default();
        for (pool, (host, prefix)) in table.iter().enumerate() {
            assert!(routes.insert(host.parse().unwrap(), prefix.parse().unwrap(), pool));
        }
        routes
    }

    fn find(routes: &Routes, host: &str, path: &str) -> Option<usize> {
        routes.find(&Request::get(path).header("host", host).body(()).unwrap())
    }

    #[test]
    fn the_most_specific_host_wins_and_then_the_longest_prefix() {
        let routes = routes(&[
            ("*", "/api/v2/"),
            ("*", "api"),
            ("*.Example.com", "/"),
            ("*.eu.example.com", "/"),
            ("www.example.com", "/shop"),
        ]);
        for (host, path, pool) in [
            ("other", "/api/v2/x", Some(0)),
            ("other", "/api/v22", Some(1)),
            ("other", "/apiary", None),
            ("example.com", "/", None),
            ("a.b.example.com", "/api/v2", Some(2)),
            ("a.eu.example.com", "/", Some(3)),
            ("WWW.example.com.:8080", "/shop/", Some(4)),
            ("www.example.com", "/blog", Some(2)),
        ] {
            assert_eq!(find(&routes, host, path), pool, "{host}{path}");
        }
    }

    #[test]
    fn no_spelling_reaches_another_pool() {
        let routes = routes(&[("*", "/"), ("*", "/admin"), ("*", "/public")]);
        for path in
            ["/public/../admin", "//admin", "/%61dmin/x", "/public/%2e%2E%2Fadmin", "/../admin/."]
        {
            assert_eq!(find(&routes, "a", path), Some(1), "{path}");
        }
        assert_eq!(find(&routes, "a", "/admin/.."), Some(0));
        assert_eq!(find(&routes, "a", "/public/..."), Some(2));
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn a_normal_path_has_no_dot_or_empty_segments(path in "/(/|\\.|a|%2[eEfF]|%){0,16}") {
            let plain = normalise(path.as_bytes());
            let inner = plain.strip_suffix(b"/").unwrap_or(&plain).split(|&byte| byte == b'/');
            prop_assert!(inner.skip(1).all(|segment| !matches!(segment, b"" | b"." | b"..")));
        }
    }
}
