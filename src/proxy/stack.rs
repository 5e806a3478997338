//! The stages of a request, put together once for each snapshot.

use std::cell::RefCell;
use std::rc::Rc;

use tower::ServiceBuilder;

use super::client_info::ClientInfo;
use super::stages::{
    Admit, BufferBody, CountKeys, HopFields, Https, KeyLimit, Observe, ObservedBody, ReadBody,
    Retry, Route, Rules, Send, Session,
};
use super::upload::RequestBody;
use super::worker::{LocalPool, WorkerState};
use crate::fleet::Snapshot;
use crate::pool::{Sticky, StickyLayer};

type Stack = Observe<Admit<Https<Route<PoolStack>>>>;
type PoolStack = BufferBody<ReadBody<Sticky<KeyLimit<Session<Forwarding>>>>>;
type Forwarding = CountKeys<HopFields<Retry<Rules<Send>>>>;

fn stack(worker: &WorkerState) -> Stack {
    ServiceBuilder::new()
        // The log line and the metrics, and any error as a response.
        .layer_fn(Observe::new)
        // Refuses what is malformed, and gives all HTTP versions one form.
        .layer_fn(Admit::new)
        // Answers ACME challenges, and redirects to HTTPS.
        .layer_fn(Https::new)
        // Chooses the route and fills in its rules. Answers, or goes on with its pool's stack.
        .service(Route::new(worker, pool_stack))
}

fn pool_stack(pool: &Rc<LocalPool>) -> PoolStack {
    ServiceBuilder::new()
        // Gives an upload of unknown length a length, under `buffer_body`.
        .layer_fn(BufferBody::new)
        // Only if the key may be in the body.
        .layer_fn(|inner| ReadBody::new(pool, inner))
        // Finds the key, and picks its upstream.
        .layer(StickyLayer::new(pool.pool.clone()))
        // Rate limits by key.
        .layer_fn(KeyLimit::new)
        // The session table and handoff. Learns IDs, issues the cookie and watches streams.
        .layer_fn(|inner| Session::new(pool, inner))
        // Samples keys for `ringway hot`.
        .layer_fn(|inner| CountKeys::new(pool, inner))
        // Drops the client's hop-by-hop fields, and says who the client is.
        .layer_fn(|inner| HopFields::new(pool, inner))
        // Bounds load, follows the preference list after a failure, and blames upstreams.
        .layer_fn(|inner| Retry::new(pool, inner))
        // Changes the path, and the fields in both directions.
        .layer_fn(|inner| Rules::new(pool, inner))
        // One attempt on one connection.
        .service(Send::new(pool))
}

/// One worker's way into the stack.
pub(crate) struct Proxy {
    pub(crate) worker: Rc<WorkerState>,
    /// A request keeps the stack that it began with.
    stack: RefCell<Rc<Stack>>,
}

impl Proxy {
    pub(crate) fn new(worker: WorkerState) -> Rc<Self> {
        Rc::new(Self { stack: Rc::new(stack(&worker)).into(), worker: worker.into() })
    }

    pub(crate) async fn install(&self, snapshot: &Snapshot) {
        self.worker.install(snapshot).await;
        self.stack.replace(stack(&self.worker).into());
    }

    /// Answers one request, whatever goes wrong.
    #[inline]
    pub(crate) async fn serve(
        &self,
        client: &Rc<ClientInfo>,
        request: &mut http::Request<RequestBody>,
    ) -> http::Response<ObservedBody> {
        let stack = self.stack.borrow().clone();
        stack.call(client, request).await
    }
}
