//! Steady traffic in the background, bounded in count and time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use http::Request;
use tokio::task::JoinSet;

use super::{Client, client, text, until};

const MAX_REQUESTS: usize = 2_000_000;
const MAX_TIME: Duration = Duration::from_secs(300);
/// Leaves the machine to the tests that run beside this one.
const PAUSE: Duration = Duration::from_millis(1);

pub struct Load {
    clients: JoinSet<Vec<String>>,
    sent: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
}

impl Load {
    /// GETs that must all succeed. Some clients keep their connection, and some do not.
    pub fn start(address: SocketAddr, clients: usize) -> Self {
        let mut load = Self { clients: JoinSet::new(), sent: Arc::default(), stop: Arc::default() };
        for number in 0..clients {
            load.clients.spawn(run(address, number, load.sent.clone(), load.stop.clone()));
        }
        load
    }

    pub async fn let_pass(&self, requests: usize) {
        let goal = self.sent.load(SeqCst) + requests;
        until("more requests", async || self.sent.load(SeqCst) >= goal).await;
    }

    pub async fn assert_none_failed(self) {
        self.let_pass(50).await;
        self.stop.store(true, SeqCst);
        let failures = self.clients.join_all().await.concat();
        assert!(failures.is_empty(), "{} failed, such as {}", failures.len(), failures[0]);
    }
}

async fn run(
    address: SocketAddr,
    number: usize,
    sent: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
) -> Vec<String> {
    let (started, mut failures, mut kept) = (Instant::now(), Vec::new(), None);
    while !stop.load(SeqCst) && started.elapsed() < MAX_TIME && sent.load(SeqCst) < MAX_REQUESTS {
        let key = format!("user-{}", sent.fetch_add(1, SeqCst) % 500);
        let exchange = async {
            let mut client = match kept.take() {
                Some(client) => client,
                None => Client::over(client::connect(address).await?, false).await,
            };
            let reply =
                client.try_send(Request::get("/").header("x-user-id", key).body(text(""))?).await?;
            anyhow::ensure!(reply.status == 200, "{reply:?}");
            kept = (number % 4 != 3 && !reply.headers.contains_key("connection")).then_some(client);
            Ok(())
        };
        failures.extend(exchange.await.err().map(|error| format!("{error:#}")));
        tokio::time::sleep(PAUSE).await;
    }
    failures
}
