//! The path of a request. Everything here belongs to one worker, and takes no lock.

mod admit;
mod attempt;
mod body;
mod error;
mod exchange;
mod fields;
mod forward;
mod forwarding;
mod peer;
mod retry;
mod session;
mod streams;
mod table;
mod tunnel;
mod upload;

use std::convert::Infallible;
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
use attempt::Answer;
use exchange::Exchange;

/// Answers one request, whatever goes wrong.
pub(crate) fn serve(
    peer: &Rc<Peer>,
    mut request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Infallible>> + use<> {
    // Observe. Dropping the exchange writes the log line and the metrics, also on cancellation.
    let exchange = Exchange::begin(peer, &request);
    // Refuse what is malformed or too large, then choose the pool by host and path.
    let routed = admit::admit(&mut request, peer).and_then(|()| peer.proxy.route(&request));
    if routed.is_err() {
        exchange.describe(&request, None);
    }
    async move {
        let outcome: Result<Response<Answer>, Error> = match routed {
            Ok(pool) => {
                if pool.keys_on_ip {
                    request.extensions_mut().insert(ClientAddr(exchange.client));
                }
                session::offer_shared_key(&mut request, &pool, &exchange.peer);
                ServiceBuilder::new()
                    // Find the key, and pick its upstream.
                    .layer(StickyLayer::new(pool.pool.clone()))
                    // Send the request there, or failing that along the key's preference list.
                    .service_fn(|request| forward::forward(request, &pool, &exchange))
                    .call(request)
                    .await
            }
            Err(error) => Err(error),
        };
        // Stream the answer back, or turn the failure into one.
        Ok(body::respond(exchange, outcome))
    }
}
