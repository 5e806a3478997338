//! The access log.

use std::process::Stdio;

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn a_line_says_where_and_why_and_never_holds_a_key() {
    let [a, b] = Backend::several(["a", "b"]);
    a.kill().await;
    let sources = "['header:X-User-Id', 'path:/docs/{id}', 'query:room', 'cookie:sid', 'path']";
    let pool = pool([&a, &b], NO_CHECKS).replace("'header:X-User-Id'", sources);
    let balancer =
        Balancer::start(&format!("log = {{ access = 'json', level = 'debug' }}\n{pool}")).await;
    let mut client = balancer.client().await;
    let key = key_preferring(&ring(&["a", "b"]), &["a"]);
    client.get("/a\"b?q=SECRET", &[("x-user-id", &key)]).await;
    let line: serde_json::Value =
        serde_json::from_str(&balancer.stdout.wait_for("").await).unwrap();
    let fields =
        ["client", "method", "host", "path", "pool", "upstream", "reason"].map(|name| &line[name]);
    assert_eq!(fields, ["127.0.0.1", "GET", "example.com", "/a\"b", "web", "b", "failover"]);
    assert_eq!([&line["status"], &line["bytes"], &line["attempts"]], [200, 1, 2]);
    assert!(line["head_ms"].as_f64().unwrap() <= line["duration_ms"].as_f64().unwrap());

    client.get("/docs/SECRET/edit", &[("x-user-id", "SECRET")]).await;
    client.get("/?room=SECRET", &[("cookie", "sid=SECRET")]).await;
    client.get("/SECRET", &[]).await;
    client.get("/docs/SECRET", &[("host", "not valid")]).await;
    balancer.stdout.wait_for_nth("", 5).await;
    assert_eq!([balancer.stdout.with("SECRET"), balancer.stderr.with("SECRET")].concat(), [""; 0]);
    assert_eq!(balancer.stdout.with("\"/docs/{id}\"").len(), 1);
    assert!(!balancer.api("GET /metrics", "").await.text().contains("SECRET"));
}

#[tokio::test]
async fn neither_a_refusal_nor_an_odd_spelling_logs_a_key() {
    let backend = Backend::start("a");
    for (source, path, host) in [
        ("path", "/secret", "a"),
        ("uri", "/secret", "a"),
        ("host", "/", "secret"),
        ("path:/rooms/{id}", "/./x/../rooms/secret", "a"),
    ] {
        let pool = pool([&backend], "").replace("header:X-User-Id", source);
        let balancer = Balancer::start(&format!("limits.body_size = 1\n{pool}")).await;
        for (length, status) in [(0, 200), (2, 413)] {
            let head = format!("PUT {path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}");
            assert_eq!(balancer.wire().await.ask(head + "\r\n\r\n").await.status, status);
        }
        balancer.stdout.wait_for_nth("", 2).await;
        assert_eq!(balancer.stdout.with("secret"), [""; 0]);
    }
}

#[tokio::test]
async fn sighup_opens_a_rotated_file_anew() {
    let backend = Backend::start("a");
    let balancer =
        Balancer::start(&format!("log.file = 'access.log'\n{}", pool([&backend], ""))).await;
    for (round, path) in [(1, "/first"), (2, "/second")] {
        balancer.client().await.get(path, &[]).await;
        until("the line", async || balancer.sandbox.read("access.log").contains(path)).await;
        assert_eq!(balancer.sandbox.read("access.log").lines().count(), 1);
        std::fs::rename(balancer.sandbox.path("access.log"), balancer.sandbox.path("old.log"))
            .unwrap();
        balancer.signal(Signal::HUP);
        balancer.stderr.wait_for_nth("reloaded", round).await;
    }
}

#[tokio::test]
async fn a_log_that_nobody_reads_drops_lines_and_holds_up_nothing() {
    let (backend, sandbox) = (Backend::start("a"), Sandbox::new());
    sandbox.configure(&pool([&backend], ""));
    let (_unread, pipe) = std::io::pipe().unwrap();
    let mut command = sandbox.command(&["run"]);
    command.stdout(Stdio::from(pipe));
    let mut balancer = Balancer::spawn(sandbox, command).await;
    let (mut client, path) = (balancer.client().await, format!("/{}", "é".repeat(1000)));
    until("lines to be dropped", async || {
        for _ in 0..200 {
            client.get(&path, &[]).await.upstream();
        }
        balancer.metric(&["access_log_dropped"]).await > 0.0
    })
    .await;
    balancer.signal(Signal::TERM);
    assert!(balancer.exit_status().await.success());
}
