//! Dials upstreams and keeps their connections.

mod connections;
mod dial;
mod endpoint;
mod io;
mod lane;
mod link;

pub(crate) use connections::{Connections, Lease, Wanted};
pub(crate) use dial::{DialError, dial};
pub(crate) use endpoint::{Endpoint, Socket};
pub(crate) use link::{Link, SendError};
