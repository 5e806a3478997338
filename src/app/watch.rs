//! `--watch`: notices when the config or a certificate has changed.
//!
//! It compares contents by path. Unlike file notifications, that needs no special case for
//! editors that rename, for Kubernetes' swapped symlinks, or for network file systems.

use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior, interval};

use crate::config::Sources;

const INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Watcher {
    /// What the last reload read, whether or not it succeeded.
    tried: Sources,
    seen: Sources,
    ticks: Interval,
}

impl Watcher {
    pub(super) fn new(sources: Sources) -> Self {
        let mut ticks = interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { seen: sources.clone(), tried: sources, ticks }
    }

    pub(super) fn tried(&mut self, sources: &Sources) {
        self.tried = sources.clone();
    }

    /// Ends when the files differ and have stayed the same for a tick, so are not half written.
    pub(super) async fn changed(&mut self) {
        loop {
            self.ticks.tick().await;
            let before = std::mem::replace(&mut self.seen, self.tried.read_again());
            if self.seen != self.tried && self.seen == before {
                return;
            }
        }
    }
}
