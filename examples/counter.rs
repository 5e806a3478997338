//! A backend that counts each user's requests, and keeps the count when the user moves.
//!
//! Start one for each upstream of a pool that has `key = "header:X-User-Id"` and `handoff = "5m"`:
//!
//! ```sh
//! cargo run --example counter -- 127.0.0.1:9001
//! ```
//!
//! Leave the upstreams unnamed. Their names are then their addresses, so
//! `Ringway-Previous-Upstream` says where to fetch from. A real backend would also keep clients
//! from calling the route that gives state away.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::routing::get;
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::net::TcpListener;

type Counts = Arc<Mutex<HashMap<HeaderValue, u64>>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let address = std::env::args().nth(1).context("give the address to listen on")?;
    Ok(axum::serve(TcpListener::bind(address).await?, app()).await?)
}

pub(crate) fn app() -> Router {
    Router::new().route("/", get(count).delete(give_away)).with_state(Counts::default())
}

async fn count(State(counts): State<Counts>, headers: HeaderMap) -> Result<String, StatusCode> {
    let user = headers.get("x-user-id").ok_or(StatusCode::BAD_REQUEST)?;
    let is_known = counts.lock().unwrap().contains_key(user);
    let inherited = match headers.get("ringway-previous-upstream") {
        // The previous upstream may be gone, and its state with it.
        Some(previous) if !is_known => take_from(previous, user).await.unwrap_or(0),
        _ => 0,
    };
    let mut counts = counts.lock().unwrap();
    let count = counts.entry(user.clone()).or_default();
    *count += inherited + 1;
    Ok(format!("{count}\n"))
}

/// Forgets the count, so that a user who comes back is fetched again and not served a stale one.
async fn give_away(State(counts): State<Counts>, headers: HeaderMap) -> String {
    let count = headers.get("x-user-id").and_then(|user| counts.lock().unwrap().remove(user));
    count.unwrap_or(0).to_string()
}

async fn take_from(upstream: &HeaderValue, user: &HeaderValue) -> anyhow::Result<u64> {
    let request = Request::delete(format!("http://{}/", upstream.to_str()?))
        .header("x-user-id", user)
        .body(Body::empty())?;
    let response = Client::builder(TokioExecutor::new()).build_http().request(request).await?;
    let text = to_bytes(Body::new(response.into_body()), 20).await?;
    Ok(str::from_utf8(&text)?.parse()?)
}
