//! The path of a request. Everything here belongs to one worker, and takes no lock.

mod admit;
mod attempt;
mod body;
mod error;
mod exchange;
mod fields;
mod forward;
mod forwarding;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod peer;
mod retry;
mod session;
mod source;
mod streams;
mod table;
mod tunnel;
mod upload;

use std::convert::Infallible;
use std::future::ready;
use std::rc::Rc;

use http::{Request, Response};
use hyper::body::Incoming;
use tower::{Service, ServiceBuilder};

pub(crate) use body::ResponseBody;
pub(crate) use error::Error;
pub(crate) use peer::{Door, Peer, Sending};
pub(crate) use table::Proxy;

use crate::key::ClientAddr;
use crate::pool::StickyLayer;
use exchange::Exchange;
use forward::Journey;
use source::Source;

/// Answers one request, whatever goes wrong.
pub(crate) fn serve(
    peer: &Rc<Peer>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Infallible>> + use<> {
    let mut request = Source::of(request);
    // Observe. Dropping the exchange writes the log line and the metrics, also on cancellation.
    let exchange = Exchange::begin(peer, &request);
    // Refuse what is malformed or too large, then choose the pool by host and path.
    let routed = admit::admit(&mut request, peer).and_then(|()| peer.proxy.route(&request));
    let journey = routed.inspect_err(|_| exchange.describe(&request, None)).and_then(|pool| {
        if pool.keys_on_ip {
            request.extensions_mut().insert(ClientAddr(exchange.client));
        }
        session::offer_shared_key(&mut request, &pool, peer);
        ServiceBuilder::new()
            // Find the key, and pick its upstream.
            .layer(StickyLayer::new(pool.pool.clone()))
            // Make the request fit for the next hop.
            .service_fn(|request| ready(Journey::prepare(request, &pool, &exchange)))
            .call(request)
            .into_inner()
    });
    async move {
        let outcome = match journey {
            // Send it there, or failing that along the key's preference list.
            Ok(mut journey) => journey.travel(&exchange).await,
            Err(error) => Err(error),
        };
        // Stream the answer back, or turn the failure into one.
        Ok(body::respond(exchange, outcome))
    }
}
