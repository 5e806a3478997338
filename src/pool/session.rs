//! The cookie that gives a key to a browser that has none.
//!
//! Its value is `KEY` or `KEY.MARK`, in hexadecimal. Issued cookies must stay readable forever.

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Request};
use siphasher::sip::SipHasher13;
use siphasher::sip128;

use crate::config::CookieConfig;
use crate::key::cookie;
use crate::ring::Ring;

const KEY_DIGITS: usize = 32;
const MARK_DIGITS: usize = 16;

/// 128 random bits, as the digits that are hashed.
#[derive(Clone, Copy)]
pub(crate) struct SessionKey([u8; KEY_DIGITS]);

impl SessionKey {
    pub(crate) fn random() -> Self {
        let mut bits = [0; KEY_DIGITS / 2];
        if getrandom::fill(&mut bits).is_err() {
            fastrand::fill(&mut bits);
        }
        let mut digits = [0; KEY_DIGITS];
        digits.copy_from_slice(format!("{:032x}", u128::from_be_bytes(bits)).as_bytes());
        Self(digits)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A request extension: the key to issue if this request needs one.
#[derive(Clone, Copy)]
pub(crate) struct FreshKey(pub(crate) SessionKey);

#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) key: SessionKey,
    pub(crate) is_new: bool,
    pub(super) pinned_to: Option<usize>,
}

pub(crate) struct SessionCookie {
    config: Arc<CookieConfig>,
    hasher: SipHasher13,
    /// Each upstream's tag: the hash of its name.
    tags: Vec<u64>,
    upstream_by_tag: HashMap<u64, usize>,
}

impl SessionCookie {
    pub(crate) fn new(config: Arc<CookieConfig>, ring: &Ring) -> Self {
        // Not the ring's seed: pins have to outlast a change of seed or layout.
        let (k0, k1) = sip128::SipHasher13::new().hash(config.secret.as_bytes()).as_u64();
        let hasher = SipHasher13::new_with_keys(k0, k1);
        let tag = |index| hasher.hash(format!("upstream {}", ring.name(index)).as_bytes());
        let tags: Vec<_> = (0..ring.len()).map(tag).collect();
        let upstream_by_tag = tags.iter().copied().zip(0..).collect();
        Self { config, hasher, tags, upstream_by_tag }
    }

    pub(super) fn name(&self) -> &str {
        &self.config.name
    }

    pub(super) fn pins(&self) -> bool {
        self.config.pin
    }

    pub(super) fn read(&self, headers: &HeaderMap) -> Option<Session> {
        cookie::values(headers, self.name()).find_map(|value| self.parse(value))
    }

    pub(super) fn read_or_begin<B>(&self, request: &Request<B>) -> Session {
        self.read(request.headers()).unwrap_or_else(|| {
            let fresh = request.extensions().get();
            let key = fresh.map_or_else(SessionKey::random, |&FreshKey(key)| key);
            Session { key, is_new: true, pinned_to: None }
        })
    }

    pub(super) fn parse(&self, value: &[u8]) -> Option<Session> {
        let is_hex = |digits: &[u8]| digits.iter().all(|d| matches!(d, b'0'..=b'9' | b'a'..=b'f'));
        let (key, rest) = value.split_first_chunk().filter(|(key, _)| is_hex(*key))?;
        let key = SessionKey(*key);
        let pinned_to = match rest {
            [] => None,
            [b'.', mark @ ..] if mark.len() == MARK_DIGITS && is_hex(mark) => {
                let mark = u64::from_str_radix(str::from_utf8(mark).ok()?, 16).ok()?;
                self.upstream_by_tag.get(&self.veil(mark, &key)).copied().filter(|_| self.pins())
            }
            _ => return None,
        };
        Some(Session { key, is_new: false, pinned_to })
    }

    /// Turns a tag into a mark and back, so that two sessions on one upstream look unrelated.
    fn veil(&self, tag: u64, key: &SessionKey) -> u64 {
        tag ^ self.hasher.hash(key.as_bytes())
    }

    /// The `Set-Cookie` value, unless the browser already holds the right cookie.
    pub(crate) fn issue(
        &self,
        session: &Session,
        served_by: usize,
        over_tls: bool,
    ) -> Option<HeaderValue> {
        let needs_pin = self.pins() && session.pinned_to != Some(served_by);
        if !session.is_new && !needs_pin {
            return None;
        }
        let mut text = format!("{}={}", self.name(), str::from_utf8(session.key.as_bytes()).ok()?);
        if self.pins() {
            text += &format!(".{:016x}", self.veil(self.tags[served_by], &session.key));
        }
        text += &self.config.attributes;
        if self.config.secure.unwrap_or(over_tls) {
            text += "; Secure";
        }
        text.try_into().ok()
    }
}
