//! The readers of fields, for [`crate::fuzzing`].

use http::header::{CACHE_CONTROL, CONNECTION};
use http::{HeaderMap, HeaderValue};

use super::{fields, forwarding, session};

pub(crate) fn read_fields(mut headers: HeaderMap) {
    forwarding::client_ip(&headers, [127, 0, 0, 1].into(), |ip| ip.is_loopback());

    session::set_cookie(&mut headers, HeaderValue::from_static("a=1"));
    assert!(headers[CACHE_CONTROL].as_bytes().starts_with(b"private"));

    fields::strip(&mut headers, forwarding::is_claim);
    assert!(headers.keys().all(|name| name != CONNECTION && !forwarding::is_claim(name.as_str())));
}
