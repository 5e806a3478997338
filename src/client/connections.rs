//! One worker's connections to one upstream, lent out for a request at a time.

use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use tokio::time::timeout;

use super::lane::Lane;
use super::{DialError, Endpoint, Link, dial};
use crate::clock::Time;
use crate::config::{PoolTimeouts, Protocol};
use crate::ring::KeyHash;

/// For how long one address of several is tried last after it failed.
const AVOIDANCE: Duration = Duration::from_secs(5);
/// For hyper to finish with a connection whose exchange is over.
const SETTLING: Duration = Duration::from_secs(1);

pub(crate) struct Connections<B> {
    endpoint: Arc<Endpoint>,
    lanes: Vec<Rc<Lane<B>>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) hash: KeyHash,
    pub(crate) protocol: Protocol,
}

/// Dropping one closes an HTTP/1 connection; [`Lease::release`] keeps it.
pub(crate) struct Lease<B> {
    pub(crate) link: Link<B>,
    pub(crate) reused: bool,
    lane: Rc<Lane<B>>,
}

impl<B> Connections<B>
where
    B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static,
{
    pub(crate) fn new(endpoint: Arc<Endpoint>) -> Self {
        Self { lanes: endpoint.sockets.iter().map(|_| Lane::new()).collect(), endpoint }
    }

    pub(crate) fn endpoint(&self) -> &Arc<Endpoint> {
        &self.endpoint
    }

    #[inline]
    pub(crate) fn reuse(&self, wanted: Wanted) -> Option<Lease<B>> {
        let lane = match &self.lanes[..] {
            [only] => only,
            several => &several[*self.endpoint.sockets_for(wanted.hash).first()?],
        };
        Some(Lease { link: lane.take(wanted.protocol)?, reused: true, lane: lane.clone() })
    }

    /// Tries each of the upstream's addresses in the key's order.
    pub(crate) async fn open(
        &self,
        wanted: Wanted,
        timeouts: &PoolTimeouts,
    ) -> Result<Lease<B>, DialError> {
        let mut failure = DialError::Unresolved;
        for position in self.endpoint.sockets_for(wanted.hash) {
            self.lanes[position].keep_for.set(timeouts.idle);
            failure = match timeout(timeouts.connect, self.open_at(position, wanted)).await {
                Ok(Ok(lease)) => return Ok(lease),
                Ok(Err(shortage @ DialError::Shortage(_))) => return Err(shortage),
                Ok(Err(error)) => error,
                Err(_) => DialError::TimedOut,
            };
            self.endpoint.sockets[position].avoid_until(Time::now().after(AVOIDANCE));
        }
        Err(failure)
    }

    async fn open_at(&self, position: usize, wanted: Wanted) -> Result<Lease<B>, DialError> {
        let (lane, protocol) = (&self.lanes[position], wanted.protocol);
        let mut _turn = None;
        if protocol == Protocol::Http2 {
            _turn = Some(lane.dialing.lock().await);
            if let Some(link) = lane.take(protocol) {
                return Ok(Lease { link, reused: false, lane: lane.clone() });
            }
        }
        let stream = dial(&self.endpoint, &self.endpoint.sockets[position], protocol).await?;
        let link = Link::open(stream, &self.endpoint, protocol).await?;
        if let Link::Http2(link) = &link {
            lane.share(link);
        }
        Ok(Lease { link, reused: false, lane: lane.clone() })
    }

    /// Applies a reload's `idle` timeout to the connections that it kept.
    pub(crate) fn keep_for(&self, idle: Duration) {
        self.lanes.iter().for_each(|lane| lane.keep_for.set(idle));
    }
}

impl<B: 'static> Lease<B> {
    /// Keeps the connection for another request. The exchange must be over.
    #[inline]
    pub(crate) fn release(self) {
        match self.link {
            Link::Http1(link) if link.sender.is_ready() => self.lane.keep(link),
            Link::Http1(link) if link.sender.is_closed() => {}
            Link::Http1(mut link) => {
                tokio::task::spawn_local(async move {
                    if let Ok(Ok(())) = timeout(SETTLING, link.sender.ready()).await {
                        self.lane.keep(link);
                    }
                });
            }
            Link::Http2(link) => link.last_used.set(Time::recent()),
        }
    }

    /// Sends no further request over a connection that may be dead.
    pub(crate) fn distrust(self) {
        if let Link::Http2(link) = &self.link {
            self.lane.retire(link);
        }
    }
}
