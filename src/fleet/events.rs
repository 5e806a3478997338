//! Transitions, each logged once and offered to whoever listens.

use std::sync::Arc;

use tokio::sync::broadcast;
use tracing::{info, warn};

use super::{Change, State};

/// A listener that falls further behind misses events, and is told so.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub(crate) enum Event {
    Health { pool: String, upstream: String, state: State, usable: bool, reason: String },
    Drain { pool: String, upstream: String, state: State },
    Ring(Arc<Change>),
}

#[derive(Clone)]
pub(crate) struct Events(broadcast::Sender<Event>);

impl Default for Events {
    fn default() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }
}

impl Events {
    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.0.subscribe()
    }

    pub(super) fn announce(&self, event: Event) {
        match &event {
            Event::Health { pool, upstream, usable: false, reason, .. } => {
                warn!(pool, upstream, reason, "upstream is down");
            }
            Event::Health { pool, upstream, state, reason, .. } => {
                let state = if *state == State::Warming { "warming" } else { "up" };
                info!(pool, upstream, reason, "upstream is {state}");
            }
            Event::Drain { pool, upstream, state: state @ (State::Draining | State::Drained) } => {
                info!(pool, upstream, "upstream is {}", state.as_str());
            }
            Event::Drain { pool, upstream, .. } => info!(pool, upstream, "the drain has ended"),
            Event::Ring(change) => info!(
                pool = change.plan.name,
                fingerprint = change.fingerprint,
                "the ring has changed: {:.2}% of keys moved",
                change.plan.moved * 100.0
            ),
        }
        _ = self.0.send(event);
    }
}
