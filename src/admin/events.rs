//! Transitions as server-sent events.

use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde_json::json;
use tokio::sync::broadcast::error::RecvError;

use super::State;
use super::arcs::ChangeView;
use crate::fleet::Event;

/// A stream of `health`, `drain` and `ring` events. `lagged` means that some were missed.
#[utoipa::path(
    get,
    path = "/v1/events",
    responses((status = 200, description = "It never ends.", body = String, content_type = "text/event-stream"))
)]
pub(super) async fn events(
    control: State,
) -> Sse<impl Stream<Item = Result<sse::Event, axum::Error>>> {
    let events = stream::unfold(control.events.subscribe(), async |mut events| {
        let event = match events.recv().await {
            Ok(event) => describe(event),
            Err(RecvError::Lagged(missed)) => named("lagged", json!({ "missed": missed })),
            Err(RecvError::Closed) => return None,
        };
        Some((event, events))
    });
    // Tells the listener at once that it is subscribed.
    let greeting = stream::iter([Ok(sse::Event::default().comment("listening"))]);
    Sse::new(greeting.chain(events)).keep_alive(KeepAlive::default())
}

fn describe(event: Event) -> Result<sse::Event, axum::Error> {
    match event {
        Event::Health { pool, upstream, state, reason, .. } => named(
            "health",
            json!({ "pool": pool, "upstream": upstream, "state": state, "reason": reason }),
        ),
        Event::Drain { pool, upstream, state } => {
            named("drain", json!({ "pool": pool, "upstream": upstream, "state": state }))
        }
        Event::Ring(change) => named("ring", ChangeView::first_page(&change)),
    }
}

fn named(name: &str, data: impl serde::Serialize) -> Result<sse::Event, axum::Error> {
    sse::Event::default().event(name).json_data(data)
}
