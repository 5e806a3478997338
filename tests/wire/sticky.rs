//! Keys, routes and addresses.

use crate::support::*;

#[tokio::test]
async fn one_value_reaches_its_owner_from_every_source() {
    let backends = Backend::several(["a", "b", "c", "d"]);
    let sources = "['header:X-User-Id', 'cookie:sid', 'query:user', 'path:/users/{id}']";
    let balancer =
        Balancer::start(&pool(&backends, "").replace("'header:X-User-Id'", sources)).await;
    let (ring, mut client) = (ring(&["a", "b", "c", "d"]), balancer.client().await);
    for key in keys(40) {
        let (owner, encoded) = (ring.owner(&key).unwrap(), key.replace('-', "%2d"));
        let cookies = format!("café=1; sid=\"{key}\"");
        for reply in [
            client
                .get("/users/other?user=other", &[("X-USER-ID", &key), ("cookie", "sid=other")])
                .await,
            client
                .get("/?user=other", &[("x-user-id", ""), ("cookie", "a=1"), ("cookie", &cookies)])
                .await,
            client.get(&format!("/users/other?user={encoded}"), &[]).await,
            client.get(&format!("/users/{encoded}/cart"), &[]).await,
        ] {
            assert_eq!(reply.upstream(), owner);
        }
    }
}

#[tokio::test]
async fn requests_without_a_key_spread_by_weight() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let entries = [a.entry(""), b.entry("weight = 3"), c.entry("weight = 0")];
    let balancer = Balancer::start(&pool_of(&entries, "")).await;
    let mut client = balancer.client().await;
    for _ in 0..400 {
        client.get("/", &[]).await.upstream();
    }
    assert!(a.count().abs_diff(100) <= 4 && c.count() == 0, "{} and {}", a.count(), c.count());
}

#[tokio::test]
async fn routes_choose_the_pool_and_no_match_is_404() {
    let [site, api] = Backend::several(["site", "api"]);
    let routes = "routes = [{ host = '*.example.com', pool = 'web' }, { path_prefix = '/api', pool = 'api' }]";
    let api_pool = pool([&api], "").replace("pools.web", "pools.api");
    let balancer = Balancer::start(&format!("{routes}\n{}{api_pool}", pool([&site], ""))).await;
    let mut client = balancer.client().await;
    assert_eq!(client.get("/api/x", &[("host", "WWW.example.com:80")]).await.upstream(), "site");
    assert_eq!(client.get("/x/../api/./y", &[]).await.upstream(), "api");
    assert_eq!(api.last().uri, "/x/../api/./y");
    for path in ["/apiary", "/api/..", "/api/%2e%2e/secret"] {
        assert_eq!(client.get(path, &[]).await.failure(), (404, "destination_not_found"));
    }
}

#[tokio::test]
async fn an_upstream_may_be_a_host_name_or_a_unix_socket() {
    let ([named, local], sandbox) = (Backend::several(["named", "local"]), Sandbox::new());
    local.also_listen_on(&sandbox.path("app.sock"));
    let entries = [
        entry("named", format!("http://localhost:{}/", named.address.port()), ""),
        entry("local", format!("unix:{}", sandbox.path("app.sock").display()), ""),
    ];
    let balancer = sandbox.start(&pool_of(&entries, QUICK_CHECKS)).await;
    let ring = ring(&["named", "local"]);
    assert!(keys(30).map(|key| ring.owner(key).unwrap()).eq(&balancer.placement(30).await));
    assert_eq!(local.accepted(), 0);
}

#[tokio::test]
async fn clients_spread_over_the_workers_and_share_upstream_connections() {
    let backend = Backend::start("a");
    let balancer =
        Balancer::start(&pool([&backend], &format!("{NO_CHECKS}\ntimeouts.idle = '1h'"))).await;
    let mut clients = Vec::new();
    for _ in 0..10 {
        clients.push(balancer.client().await);
        clients.last_mut().unwrap().get("/", &[]).await.upstream();
    }
    assert_eq!(balancer.metric(&["ringway_connections{worker=\"1\"}"]).await, 5.0);
    assert_eq!(backend.accepted(), 2);
}

#[tokio::test]
async fn the_ip_key_believes_only_trusted_proxies() {
    let backends = Backend::several(["a", "b", "c", "d"]);
    let listeners = "listeners = [{ address = '127.0.0.1:0' }, { address = '127.0.0.1:0', trusted_proxies = '127.0.0.0/8' }]";
    let pool = pool(&backends, "").replace("header:X-User-Id", "ip");
    let (balancer, ring) =
        (Balancer::start(&format!("{listeners}\n{pool}")).await, ring(&["a", "b", "c", "d"]));
    let (mut direct, mut proxied) =
        (balancer.client().await, Client::http1(balancer.listeners()[1]).await);
    for ip in (1..20).map(|last| format!("192.0.2.{last}")) {
        let chain = [("x-forwarded-for", &*format!("198.51.100.1, ::ffff:{ip}, 127.0.0.9"))];
        assert_eq!(direct.get("/", &chain).await.upstream(), ring.owner("127.0.0.1").unwrap());
        assert_eq!(proxied.get("/", &chain).await.upstream(), ring.owner(&ip).unwrap());
    }
    balancer.stdout.wait_for("client=192.0.2.19 ").await;
}
