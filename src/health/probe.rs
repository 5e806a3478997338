//! One check, over the same transport as real requests.

use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{Request, Uri};
use http_body_util::{BodyExt, Empty, Limited};
use tokio::time::timeout;

use crate::client::{DialError, Endpoint, Link, Socket, dial};
use crate::clock::Time;
use crate::config::{HealthConfig, Protocol};
use crate::fleet::Check;

/// Reading the body spares the upstream a reset in its log, but is not worth waiting long for.
const BODY_PATIENCE: Duration = Duration::from_millis(20);
const BODY_LIMIT: usize = 64 * 1024;

enum Verdict {
    Passed(String),
    Failed(String),
    /// This machine could not make the check.
    Inconclusive,
}

/// An upstream with several addresses passes if one does, and its keys avoid those that fail.
pub(super) async fn check(endpoint: &Endpoint, config: &HealthConfig) -> Option<Check> {
    let (at, started) = (SystemTime::now(), Instant::now());
    let verdicts =
        join_all(endpoint.sockets.iter().map(|socket| check_socket(endpoint, socket, config)));
    let mut outcome = (false, DialError::Unresolved.to_string());
    for verdict in verdicts.await {
        match verdict {
            Verdict::Inconclusive => return None,
            Verdict::Passed(detail) => outcome = (true, detail),
            Verdict::Failed(detail) if !outcome.0 => outcome = (false, detail),
            Verdict::Failed(_) => {}
        }
    }
    Some(Check { passed: outcome.0, detail: outcome.1, at, took: started.elapsed() })
}

async fn check_socket(endpoint: &Endpoint, socket: &Socket, config: &HealthConfig) -> Verdict {
    let verdict =
        timeout(config.timeout, probe(endpoint, socket, config)).await.unwrap_or_else(|_| {
            Verdict::Failed(format!("no answer in {}", humantime::format_duration(config.timeout)))
        });
    match verdict {
        Verdict::Passed(_) => socket.avoid_until(Time::default()),
        Verdict::Failed(_) => {
            socket.avoid_until(Time::now().after(2 * (config.interval + config.timeout)))
        }
        Verdict::Inconclusive => {}
    }
    verdict
}

async fn probe(endpoint: &Endpoint, socket: &Socket, config: &HealthConfig) -> Verdict {
    let stream = match dial(endpoint, socket, endpoint.protocol).await {
        Ok(stream) => stream,
        Err(DialError::Shortage(_)) => return Verdict::Inconclusive,
        Err(error) => return Verdict::Failed(format!("cannot connect to {socket}: {error}")),
    };
    let Some(path) = &config.path else { return Verdict::Passed("connected".into()) };
    let exchange = async {
        let mut link = Link::open(stream, endpoint, endpoint.protocol).await?;
        let response = link.send(request(endpoint, path, config)?).await?;
        let status = response.status();
        _ = timeout(BODY_PATIENCE, Limited::new(response.into_body(), BODY_LIMIT).collect()).await;
        anyhow::Ok(status)
    };
    match exchange.await {
        Ok(status) if config.statuses.contains(status) => {
            Verdict::Passed(format!("status {status}"))
        }
        Ok(status) => Verdict::Failed(format!("status {status}")),
        Err(error) => Verdict::Failed(error.to_string()),
    }
}

fn request(
    endpoint: &Endpoint,
    path: &Uri,
    config: &HealthConfig,
) -> http::Result<Request<Empty<Bytes>>> {
    let host = config.host.as_ref().map_or_else(|| endpoint.authority(), ToString::to_string);
    let request = match endpoint.protocol {
        Protocol::Http1 => Request::get(path).header(HOST, host).header(CONNECTION, "close"),
        Protocol::Http2 => Request::get(format!("{}://{host}{path}", endpoint.scheme())),
    };
    request.header(USER_AGENT, "ringway-health-check").body(Empty::new())
}
