//! How backends and operators follow keys that move.

use http::Request;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::support::*;

/// Each key's upstream, with the previous one that it was told of.
async fn handoffs(balancer: &Balancer, backends: &[Backend]) -> Vec<(String, Option<String>)> {
    let (mut client, mut all) = (balancer.client().await, Vec::new());
    for key in keys(80) {
        let name = client
            .get("/", &[("x-user-id", &key), ("ringway-previous-upstream", "forged")])
            .await
            .upstream();
        let seen = backends.iter().find(|it| it.name == name).unwrap().last();
        all.push((
            name,
            seen.headers.get("ringway-previous-upstream").map(|it| it.to_str().unwrap().into()),
        ));
    }
    all
}

#[tokio::test]
async fn a_moved_key_names_its_previous_upstream_whatever_moved_it() {
    let backends = Backend::several(["a", "b", "c", "d"]);
    let config = |count: usize, seed: &str| {
        pool(&backends[..count], &format!("{seed}\nhandoff = '1h'\n{QUICK_CHECKS}"))
    };
    let balancer = Balancer::start(&config(3, "")).await;
    let mut before = handoffs(&balancer, &backends).await;
    assert!(before.iter().all(|(_, previous)| previous.is_none()));
    for step in ["scale up", "drain", "fail", "recover", "new seed"] {
        match step {
            "scale up" => drop(balancer.reload(&config(4, "")).await),
            "drain" => drop(balancer.ask("POST /v1/pools/web/upstreams/a/drain", "").await),
            "new seed" => drop(balancer.reload(&config(4, "seed = 'x'")).await),
            _ => {
                backends[1].set(if step == "fail" { Mode::Sick } else { Mode::Working });
                balancer.wait_until("b", if step == "fail" { "down" } else { "up" }).await;
            }
        }
        let now = handoffs(&balancer, &backends).await;
        assert_ne!(now, before, "{step}");
        for ((was, earlier), (is, previous)) in before.iter().zip(&now) {
            assert_eq!(
                previous.as_ref(),
                if was == is { earlier.as_ref() } else { Some(was) },
                "{step}"
            );
        }
        before = now;
    }
}

#[tokio::test]
async fn handoff_ends_in_time() {
    let backends = Backend::several(["a", "b"]);
    let balancer = Balancer::start(&pool(&backends[..1], "handoff = '2s'")).await;
    balancer.reload(&pool(&backends, "handoff = '2s'")).await;
    balancer.get(&key_preferring(&ring(&["a", "b"]), &["b"])).await;
    assert_eq!(backends[1].last().headers["ringway-previous-upstream"], "a");
    until("the end", async || {
        handoffs(&balancer, &backends).await.iter().all(|(_, it)| it.is_none())
    })
    .await;
}

#[tokio::test]
async fn on_move_closes_the_streams_whose_key_moved_and_no_others() {
    let [a, b] = Backend::several(["a", "b"]);
    let (balancer, ring) =
        (Balancer::start(&pool([&a], "on_move = 'close'")).await, ring(&["a", "b"]));
    let mut tunnels = Vec::new();
    for key in keys(30) {
        let mut tunnel = balancer.wire().await;
        tunnel.upgrade(&key).await;
        tunnels.push((ring.owner(key) == Some("b"), tunnel));
    }
    let request = Request::get("/events").header("x-user-id", key_preferring(&ring, &["b"]));
    let events =
        Client::http2(balancer.address).await.open(request.body(text("")).unwrap()).await.unwrap();

    balancer.reload(&pool([&a, &b], "on_move = 'close'")).await;
    assert!(within("the stream's end", events.collect()).await.is_err());
    for (_, tunnel) in tunnels.iter_mut().filter(|(moves, _)| *moves) {
        assert_eq!(tunnel.rest().await.unwrap(), "");
    }
    tunnels.retain(|(moves, _)| !moves);
    for (_, tunnel) in &mut tunnels {
        tunnel.assert_echoes().await;
    }
    assert_eq!(balancer.upstream("a").await["in_flight"], tunnels.len());
    balancer.ask("POST /v1/pools/web/upstreams/a/drain", "").await;
    balancer.wait_until("a", "drained").await;
}

#[tokio::test]
async fn a_stream_that_failed_over_returns_to_an_owner_that_was_never_found_down() {
    let [a, b] = Backend::several(["a", "b"]);
    let settings = "on_move = 'close'\nhealth = { enabled = false, interval = '1ms', fall = 1 }";
    let balancer = Balancer::start(&pool([&a, &b], settings)).await;
    let (key, mut tunnel) = (key_preferring(&ring(&["a", "b"]), &["a"]), balancer.wire().await);
    a.kill().await;
    assert_eq!(tunnel.upgrade(&key).await, "b");
    a.restart();
    assert_eq!(tunnel.rest().await.unwrap(), "");
    assert_eq!(balancer.wire().await.upgrade(&key).await, "a");
}

#[tokio::test]
async fn changes_list_exactly_the_ranges_that_changed_owner() {
    let backends = Backend::several(["a", "b", "c"]);
    let locate = json!({ "keys": keys(2000).collect::<Vec<_>>() }).to_string();
    let balancer = Balancer::start(&pool(&backends[..2], "layout = 'points'")).await;
    let before = balancer.ask("POST /v1/pools/web/locate", &locate).await;
    balancer.reload(&pool(&backends, "layout = 'points'")).await;
    balancer.reload(&pool(backends.iter().rev(), "layout = 'points'")).await;
    let after = balancer.ask("POST /v1/pools/web/locate", &locate).await;

    let changes = balancer.ask("GET /v1/pools/web/changes", "").await;
    let [page] = &changes["changes"].as_array().unwrap()[..] else { panic!("{changes}") };
    let (mut page, mut ranges) = (page.clone(), page["ranges"].as_array().unwrap().clone());
    while let Some(start) = page["next"].as_str() {
        page =
            balancer.ask(&format!("GET /v1/pools/web/changes/1?limit=30&start={start}"), "").await;
        ranges.extend(page["ranges"].as_array().unwrap().clone());
    }
    assert!(ranges.len() > 130);
    for (was, now) in
        before["keys"].as_array().unwrap().iter().zip(after["keys"].as_array().unwrap())
    {
        let holds = |range: &&Value| {
            (range["start"].as_str()..=range["end"].as_str()).contains(&now["hash"].as_str())
        };
        let listed = ranges.iter().find(holds).map(|range| [&range["from"], &range["to"]]);
        assert_eq!(
            listed,
            (was["owner"] != now["owner"]).then_some([&was["owner"], &now["owner"]])
        );
    }
}

#[tokio::test]
async fn events_tell_of_health_drains_and_ring_changes() {
    let [a, b] = Backend::several(["a", "b"]);
    let balancer = Balancer::start(&pool([&a, &b], QUICK_CHECKS)).await;
    let mut events = Wire::connect(balancer.admin).await;
    events
        .send("GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        .await
        .read_through("listening\n\n")
        .await;
    let mut next = async |name: &str| {
        events.read_through(&format!("event: {name}\ndata: ")).await;
        events.read_through("\n").await.parse::<Value>().unwrap()
    };
    b.set(Mode::Sick);
    let health = next("health").await;
    assert_eq!([&health["pool"], &health["upstream"], &health["state"]], ["web", "b", "down"]);
    balancer.ask("POST /v1/pools/web/upstreams/a/drain", "").await;
    assert_eq!(next("drain").await, json!({ "pool": "web", "upstream": "a", "state": "drained" }));
    balancer.ask("PATCH /v1/pools/web/upstreams/a", r#"{"weight": 2}"#).await;
    let change = next("ring").await;
    assert_eq!([&change["cause"], &change["ranges"][0]["to"]], ["api", "a"]);
}
