//! What an operator is told of how things stand, and of what has happened.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_refused_reload_shows_until_one_succeeds() {
    let backends = Backend::several(["a"]);
    let balancer = Balancer::start(&pool(&backends, "")).await;
    assert!(!balancer.command(&["status"]).await.stdout.contains("reload"));
    balancer.sandbox.configure(&pool(&backends, "wieght = 2"));
    assert_eq!(balancer.api("POST /v1/reload", "").await.status, 422);

    let status = balancer.command(&["status"]).await;
    let (_, cause) = status.stdout.split_once("The last reload was refused").unwrap();
    assert!(cause.contains("wieght") && status.code == Some(0), "{cause}");
    let json: Value = balancer.command(&["status", "--json"]).await.stdout.parse().unwrap();
    assert!(json["last_reload"]["refusal"].as_str().unwrap().contains("wieght"));

    balancer.reload(&format!("workers = 3\n{}", pool(&backends, ""))).await;
    let status = balancer.command(&["status"]).await.stdout;
    assert!(!status.contains("refused") && status.contains("workers needs a restart"), "{status}");

    let admin = format!("admin.address = '{}'\n", balancer.admin);
    for broken in [format!("{admin}[half typed"), format!("half typed\n{admin}")] {
        balancer.sandbox.write("config.toml", broken);
        balancer.api("POST /v1/reload", "").await;
        let status = balancer.sandbox.run(&["status"]).await.stdout;
        assert!(status.contains("was refused") && status.contains("needs a restart"), "{status}");
    }
    balancer.sandbox.write("config.toml", "[admin\nport 7");
    assert!(balancer.sandbox.run(&["status"]).await.stderr.contains("give --admin"));
}

#[tokio::test]
async fn draining_the_last_serving_upstream_warns_and_still_drains() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let balancer = Balancer::start(&pool([&a, &b, &c], QUICK_CHECKS)).await;
    c.kill().await;
    balancer.wait_until("c", "down").await;
    assert_eq!(balancer.command(&["drain", "a"]).await.stderr, "");
    let last = balancer.command(&["drain", "b"]).await;
    assert!(last.stderr.contains("warning: no other upstream of web is serving"));
    assert_eq!((last.code, &*last.stdout), (Some(0), "b is drained\n"));
    assert!(balancer.command(&["status"]).await.stdout.contains("No upstream of web is serving"));

    let summary = &balancer.ask("GET /v1/status", "").await["pools"][0];
    assert_eq!(
        json!([summary["states"], summary["serving"], summary["down"]]),
        json!([{ "down": 1, "drained": 2 }, 0, ["c"]])
    );
}

#[tokio::test]
async fn events_are_kept_for_whoever_comes_later() {
    let [a, b] = Backend::several(["a", "b"]);
    let balancer = Balancer::start(&pool([&a, &b], QUICK_CHECKS)).await;
    let recent = async || {
        let events = balancer.ask("GET /v1/events/recent", "").await["events"].clone();
        let events = events.as_array().unwrap().iter();
        events.map(|it| it["event"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    b.kill().await;
    balancer.wait_until("b", "down").await;
    balancer.ask("PATCH /v1/pools/web/upstreams/a", r#"{"weight": 2}"#).await;
    balancer.command(&["drain", "a"]).await;
    balancer.sandbox.write("config.toml", "half typed");
    balancer.api("POST /v1/reload", "").await;
    assert_eq!(recent().await[..4], ["reload_refused", "drain", "ring", "health"]);

    for _ in 0..210 {
        balancer.api("POST /v1/reload", "").await;
    }
    assert_eq!(recent().await.len(), 200);
}

#[tokio::test]
async fn the_history_has_each_request_once_and_outlasts_a_reload() {
    let backends = Backend::several(["a"]);
    let balancer = Balancer::start(&pool(&backends, "")).await;
    balancer.placement(7).await;
    balancer.reload(&pool(&backends, "slow_start = '1s'")).await;
    balancer.command(&["drain", "a"]).await;
    assert_eq!(balancer.get("key").await.status, 503);
    until("the requests to show", async || {
        let history = balancer.ask("GET /v1/pools/web/history", "").await;
        let intervals = history["intervals"].as_array().unwrap();
        let sum = |field| intervals.iter().map(|it| it[field].as_u64().unwrap()).sum::<u64>();
        ["requests", "errors"].map(sum) == [8, 1]
    })
    .await;
    assert_eq!(balancer.ask("GET /v1/status", "").await["pools"][0]["error_share"], 0.125);
}
