//! Works out which hashes a change has moved, so that the workers do not have to.

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::fleet::Moved;
use crate::server::Workers;

pub(super) async fn relay(mut moves: mpsc::UnboundedReceiver<Moved>, workers: Workers) {
    while let Some(moved) = moves.recv().await {
        // Streams that open from now on check for themselves where their key belongs.
        workers.catch_up().await;
        if moved.pool.counters.sum(|own| &own.watched_streams) == 0 {
            continue;
        }
        let (from, to) = (moved.from.clone(), moved.to.clone());
        let comparable = from.ring().hashes_like(to.ring());
        let spans = spawn_blocking(move || comparable.then(|| from.spans_that_move(&to))).await;
        workers.announce(moved, spans.ok().flatten());
    }
}
