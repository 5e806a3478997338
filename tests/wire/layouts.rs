//! What works on `even` works on every other layout.

use serde_json::{Value, json};

use crate::support::*;

const LAYOUTS: [&str; 4] = ["points", "nginx", "haproxy", "envoy"];

/// `tests/outside/record_owners.py` made the file, by asking the real products.
#[tokio::test]
async fn keys_go_where_nginx_haproxy_and_envoy_sent_them() {
    let sandbox = Sandbox::new();
    let mut layouts = Vec::new();
    for line in include_str!("../recorded_owners.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let owners = case["owners"].as_array().unwrap();
        sandbox.configure(case["config"].as_str().unwrap());
        let input: String = keys(owners.len()).map(|key| key + "\n").collect();
        let located = sandbox.run_with_input(&["locate"], &input).await.stdout;
        let ours: Vec<_> = located.lines().map(|line| line.split_once('\t').unwrap().1).collect();
        assert_eq!(ours, *owners, "{}", case["config"]);
        layouts.push(case["layout"].clone());
    }
    layouts.dedup();
    assert_eq!(layouts, LAYOUTS[1..]);
}

#[tokio::test]
async fn only_the_keys_of_an_upstream_that_is_down_or_drained_move() {
    for layout in LAYOUTS {
        let backends = Backend::several(["a", "b", "c"]);
        let config = pool(&backends, &format!("layout = '{layout}'\n{QUICK_CHECKS}"));
        let balancer = Balancer::start(&config).await;
        let before = balancer.placement(100).await;
        let assert_moved = async |absent: &str| {
            assert!(before.iter().any(|name| name == absent), "{layout}");
            for (was, now) in before.iter().zip(balancer.placement(100).await) {
                assert_eq!(*was != now, was == absent, "{layout}");
            }
        };
        backends[0].set(Mode::Sick);
        balancer.wait_until("a", "down").await;
        assert_moved("a").await;
        backends[0].set(Mode::Working);
        balancer.wait_until("a", "up").await;
        balancer.ask("POST /v1/pools/web/upstreams/b/drain", "").await;
        assert_moved("b").await;
    }
}

#[tokio::test]
async fn locate_and_plan_agree_with_traffic() {
    for layout in LAYOUTS {
        let backends = Backend::several(["a", "b", "c"]);
        let settings = format!("layout = '{layout}'");
        let balancer = Balancer::start(&pool(&backends[..2], &settings)).await;
        let before = balancer.placement(1000).await;
        balancer.sandbox.configure(&pool(&backends, &settings));
        let plan = balancer.ask("POST /v1/plan", &balancer.sandbox.read("config.toml")).await;
        balancer.ask("POST /v1/reload", "").await;
        let after = balancer.placement(1000).await;

        let moved = before.iter().zip(&after).filter(|(was, now)| was != now).count();
        let planned = plan["pools"][0]["moved"].as_f64().unwrap();
        assert!((moved as f64 / 1000.0 - planned).abs() < 0.08, "{layout}: {moved}, {planned}");
        let asked = json!({ "keys": keys(1000).collect::<Vec<_>>() }).to_string();
        let located = balancer.ask("POST /v1/pools/web/locate", &asked).await;
        let owners = located["keys"].as_array().unwrap().iter().map(|it| &it["owner"]);
        assert!(owners.eq(&after), "{layout}");
    }
}

#[tokio::test]
async fn a_hot_key_overflows_within_max_load() {
    for layout in LAYOUTS {
        let backends = Backend::several(["a", "b", "c", "d"]);
        backends.iter().for_each(|backend| backend.set(Mode::Holding));
        let config = pool(&backends, &format!("layout = '{layout}'\nmax_load = 1.25"));
        let balancer = Balancer::start(&config).await;
        let mut held = Vec::new();
        for _ in 0..40 {
            let mut wire = balancer.wire().await;
            wire.send("GET / HTTP/1.1\r\nHost: a\r\nX-User-Id: hot\r\n\r\n").await;
            held.push(wire);
        }
        let loads = || backends.iter().map(Backend::count);
        until("all to arrive", async || loads().sum::<usize>() == 40).await;
        assert_eq!(loads().max(), Some(13), "{layout}");
    }
}

#[tokio::test]
async fn a_pinned_session_stays_through_a_change_of_layout() {
    for layout in LAYOUTS {
        let backends = Backend::several(["a", "b", "c"]);
        let config = |layout| pool(&backends, &format!("layout = '{layout}'\ncookie.pin = true"));
        let balancer = Balancer::start(&config(layout)).await;
        let mut sessions = Vec::new();
        for _ in 0..20 {
            let reply = balancer.client().await.get("/", &[]).await;
            let cookie = reply.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap();
            sessions.push((cookie.to_owned(), reply.upstream()));
        }
        balancer.reload(&config("even")).await;
        for (cookie, upstream) in sessions {
            let reply = balancer.client().await.get("/", &[("cookie", &cookie)]).await;
            assert_eq!(reply.upstream(), upstream, "{layout}");
        }
    }
}
