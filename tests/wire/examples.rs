//! The programs under `examples/` do what they say.

#[expect(dead_code, reason = "its main")]
#[path = "../../examples/counter.rs"]
mod counter;
#[expect(dead_code, reason = "its main")]
#[path = "../../examples/shards.rs"]
mod shards;

use std::net::SocketAddr;

use http::Request;
use tokio::net::TcpListener;

use crate::support::*;

async fn serve(app: axum::Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

#[tokio::test]
async fn counts_survive_scaling_up_and_down_only_with_handoff() {
    for (settings, survive) in [("handoff = '5m'", true), ("", false)] {
        let mut entries = Vec::new();
        for _ in 0..3 {
            entries.push(format!("'{}'", serve(counter::app()).await));
        }
        let balancer = Balancer::start(&pool_of(&entries[..1], settings)).await;
        let mut all_right = true;
        for (round, size) in (1..).zip([1, 2, 3, 3, 2]) {
            balancer.reload(&pool_of(&entries[..size], settings)).await;
            for key in keys(60) {
                all_right &= balancer.get(&key).await.text() == format!("{round}\n");
            }
        }
        assert_eq!(all_right, survive);
    }
}

#[tokio::test]
async fn a_room_leaves_its_shard_only_while_that_is_down() {
    let mut client = Client::http1(serve(shards::app().unwrap()).await).await;
    let owner = client.get("/rooms/lobby", &[]).await.text();
    for (method, is_home) in [("DELETE", false), ("PUT", true)] {
        let request = Request::builder().method(method).uri(format!("/shards/{}", owner.trim()));
        assert_eq!(client.send(request.body(text("")).unwrap()).await.status, 204);
        let reply = client.get("/rooms/lobby", &[]).await;
        assert_eq!((reply.status.as_u16(), reply.text() == owner), (200, is_home));
    }
}
