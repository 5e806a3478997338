//! Whether a failed attempt gets another, and where.

use std::cell::Cell;

use super::Error;
use crate::config::RetryConfig;

/// Resends that a worker can make at once, before the budget's rate applies.
const BURST: f64 = 100.0;

pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) stage: Stage,
}

/// How far an attempt got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// There was no connection.
    Unreachable,
    /// The connection closed, and the upstream certainly did not act on the request.
    Unsent,
    /// A reused connection closed without a word, probably because it had been idle.
    Stale,
    /// The upstream may have acted on the request.
    Sent,
    /// The upstream is not to blame, and no other would do better.
    Hopeless,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// On a new connection. A race with an idle timeout must not move a session.
    SameUpstream,
    OtherUpstream,
    OverBudget,
    GiveUp,
}

/// Resends that have been spent and not yet earned back.
#[derive(Default)]
pub(super) struct Budget(Cell<f64>);

impl Budget {
    #[inline]
    pub(super) fn earn(&self, config: &RetryConfig) {
        self.0.set((self.0.get() - config.budget).max(0.0));
    }

    fn spend(&self, config: &RetryConfig) -> bool {
        let affordable = config.budget > 0.0 && self.0.get() + 1.0 <= BURST;
        self.0.set(self.0.get() + f64::from(u8::from(affordable)));
        affordable
    }
}

/// What one request has been through.
#[derive(Default)]
pub(super) struct Retries {
    /// The upstreams that it has given up on.
    pub(super) tried: Vec<usize>,
    /// Attempts at the current upstream that ran into a closing connection.
    pub(super) reconnects: usize,
    resends: usize,
    has_timed_out: bool,
}

impl Retries {
    /// The request's body must be one that can be replayed.
    pub(super) fn after(
        &mut self,
        failure: &Failure,
        idempotent: bool,
        config: &RetryConfig,
        budget: &Budget,
    ) -> Next {
        match failure.stage {
            Stage::Hopeless => return Next::GiveUp,
            Stage::Stale | Stage::Sent if !idempotent => return Next::GiveUp,
            Stage::Stale | Stage::Unsent if self.reconnects < 3 => {
                self.reconnects += 1;
                return Next::SameUpstream;
            }
            _ if self.tried.len() + 1 >= config.upstreams => return Next::GiveUp,
            // Nobody has worked on the request yet, so trying on adds no load.
            Stage::Unreachable | Stage::Unsent => {}
            Stage::Stale | Stage::Sent => {
                let timed_out = failure.error == Error::ResponseTimeout;
                if self.resends >= config.resends
                    || (timed_out && (self.has_timed_out || !config.on_timeout))
                {
                    return Next::GiveUp;
                }
                if !budget.spend(config) {
                    return Next::OverBudget;
                }
                self.resends += 1;
                self.has_timed_out |= timed_out;
            }
        }
        self.reconnects = 0;
        Next::OtherUpstream
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::pool_config;

    fn outcomes(stages: &[Stage], error: Error, idempotent: bool) -> Vec<Next> {
        let (config, budget) = (pool_config("retry.upstreams = 5"), Budget::default());
        let mut retries = Retries::default();
        let next = |&stage: &Stage| {
            let next = retries.after(&Failure { error, stage }, idempotent, &config.retry, &budget);
            retries.tried.extend((next == Next::OtherUpstream).then_some(0));
            next
        };
        stages.iter().map(next).collect()
    }

    #[test]
    fn only_a_request_that_is_safe_to_repeat_is_sent_twice() {
        use {Next::*, Stage::*};
        let post = outcomes(&[Unsent, Unreachable, Stale], Error::Terminated, false);
        assert_eq!(post, [SameUpstream, OtherUpstream, GiveUp]);
        let get = outcomes(&[Stale, Sent, Sent, Sent], Error::Terminated, true);
        assert_eq!(get, [SameUpstream, OtherUpstream, OtherUpstream, GiveUp]);
        assert_eq!(outcomes(&[Sent, Sent], Error::ResponseTimeout, true), [OtherUpstream, GiveUp]);
        assert_eq!(outcomes(&[Unreachable; 5], Error::Refused, true)[3..], [OtherUpstream, GiveUp]);
    }

    #[test]
    fn in_an_outage_resends_settle_at_the_budget() {
        let (config, budget) = (pool_config("retry.budget = 0.1"), Budget::default());
        let resent = (0..10_000).filter(|_| {
            budget.earn(&config.retry);
            budget.spend(&config.retry)
        });
        assert!((1098..=1100).contains(&resent.count()));
    }
}
