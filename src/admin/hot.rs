//! The busiest keys.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Path;
use super::scrape::Scrape;
use super::{ProblemDetails, State};
use crate::clock::Time;
use crate::fleet::{HotKey, Ranking, ServedPool};

const MOST_KEYS: usize = 20;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct HotKeysView {
    /// The requests that the shares are of, with or without a key. An estimate if they are many.
    pub(crate) requests: u64,
    /// The busiest first.
    pub(crate) keys: Vec<HotKeyView>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct HotKeyView {
    /// As `locate` gives it.
    pub(crate) hash: String,
    /// Its first 256 bytes. Only under `public_keys`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<String>,
    /// Its fraction of the pool's requests.
    pub(crate) share: f64,
    /// How far `share` may be from the truth.
    pub(crate) error: f64,
    /// Where it was last sent first, unless that upstream has left the pool.
    #[schema(required)]
    pub(crate) upstream: Option<String>,
}

/// The busiest keys of the last minute.
#[utoipa::path(
    get,
    path = "/v1/pools/{pool}/hot",
    params(("pool" = String, Path)),
    responses((status = 200, description = "Up to 20 keys.", body = HotKeysView))
)]
pub(super) async fn hot(
    control: State,
    Path(pool): Path<String>,
) -> Result<Json<HotKeysView>, ProblemDetails> {
    let served = control.pool(&pool)?;
    if !served.config.hot_keys {
        let detail = format!("pool {pool:?} counts no keys: remove its `hot_keys = false`");
        return Err(ProblemDetails::new(StatusCode::CONFLICT, detail));
    }
    let view = |HotKey { hash, share, error, upstream, key }| {
        let member = served.members.iter().find(|member| member.upstream.tag == upstream);
        // A reload may have made them secret since they were counted.
        let key = key.filter(|_| served.config.public_keys);
        HotKeyView {
            hash: hash.to_string(),
            key: key.map(|key| String::from_utf8_lossy(&key).into()),
            share,
            error,
            upstream: member.map(|member| member.config.name.clone()),
        }
    };
    let Ranking { requests, keys } = served.state.hot_keys.ranking(MOST_KEYS, Time::now());
    Ok(Json(HotKeysView { requests, keys: keys.into_iter().map(view).collect() }))
}

pub(super) fn measure(scrape: &mut Scrape, served: &ServedPool) {
    if served.config.hot_keys {
        let busiest = served.state.hot_keys.ranking(1, Time::now()).keys.pop();
        let help = "The busiest key's fraction of the last minute's requests.";
        let labels = [("pool", &*served.config.name)];
        scrape.gauge("hot_key_share", help, &labels, busiest.map_or(0.0, |key| key.share));
    }
}
