//! What is kept, dropped and added in the heads of requests and responses.

use crate::support::*;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

fn lines(head: &str) -> Vec<&str> {
    let mut lines: Vec<_> =
        head.lines().filter(|line| !line.is_empty() && !line.starts_with("date")).collect();
    lines[1..].sort_by_key(|line| line.split(':').next());
    lines
}

#[tokio::test]
async fn hop_by_hop_fields_stop_here_and_ours_cannot_be_named_away() {
    let (script, balancer) = Script::behind("", "").await;
    let mut client = balancer.wire().await;
    client
        .send(
            "GET //a/../%7eb?x=%2f&y=[1]|{ HTTP/1.1\r\nHost: Example.com:81\r\n\
             Connection: X-Secret, x-forwarded-for, Via, host\r\nX-Secret: 1\r\nKeep-Alive: 5\r\n\
             Proxy-Connection: a\r\nProxy-Authorization: a\r\nTE: gzip, Trailers\r\nUpgrade: websocket\r\n\
             X-Forwarded-For: 6.6.6.6\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: evil\r\n\
             Forwarded: for=6.6.6.6\r\nX-Real-IP: 6.6.6.6\r\nRingway-Previous-Upstream: b\r\n\
             X-Twice: 1\r\nX-Twice: café\r\n\r\n",
        )
        .await;
    let (mut upstream, head) = script.request().await;
    let expected = [
        "GET //a/../%7eb?x=%2f&y=[1]|{ HTTP/1.1",
        "connection: te",
        "host: Example.com:81",
        "te: trailers",
        "via: 1.1 ringway",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: Example.com:81",
        "x-forwarded-proto: http",
        "x-twice: 1",
        "x-twice: café",
    ];
    assert_eq!(lines(&head), expected);

    upstream
        .send(
            "HTTP/1.0 299 Fine\r\nConnection: X-Internal\r\nX-Internal: 1\r\nKeep-Alive: 5\r\n\
             Upgrade: h2\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n\r\nhello",
        )
        .await;
    drop(upstream);
    let expected =
        ["HTTP/1.1 299 Fine", "set-cookie: a=1", "set-cookie: b=2", "transfer-encoding: chunked"];
    assert_eq!(lines(&client.head().await), expected);
    assert_eq!(client.read_through("\r\n0\r\n\r\n").await, "5\r\nhello\r\n0\r\n\r\n");
}

#[tokio::test]
async fn a_trusted_proxys_fields_are_extended() {
    let backend = Backend::start("a");
    let listener = "listeners = { address = '127.0.0.1:0', trusted_proxies = ['127.0.0.1'] }";
    let balancer = Balancer::start(&format!("{listener}\n{}", pool([&backend], ""))).await;
    let mut client = balancer.client().await;
    let chain = [("x-forwarded-for", "192.0.2.1"), ("x-forwarded-for", "192.0.2.2")];
    client.get("/", &[chain[0], chain[1], ("x-forwarded-proto", "https"), ("via", "2 cdn")]).await;
    let seen = backend.last().headers;
    assert_eq!(seen["x-forwarded-for"], "192.0.2.1, 192.0.2.2, 127.0.0.1");
    assert_eq!([&seen["x-forwarded-proto"], &seen["via"]], ["https", "2 cdn, 1.1 ringway"]);

    client.get("/", &[("forwarded", "for=192.0.2.1;proto=https")]).await;
    let seen = backend.last().headers;
    assert_eq!(seen["forwarded"], "for=192.0.2.1;proto=https, for=127.0.0.1");
    assert_eq!(
        [&seen["x-forwarded-for"], &seen["x-forwarded-proto"]],
        ["192.0.2.1, 127.0.0.1", "https"]
    );
}

#[tokio::test]
async fn a_doubtful_head_is_refused_and_goes_nowhere() {
    let backend = Backend::start("a");
    let balancer = Balancer::start(&pool([&backend], "")).await;
    for (status, head) in [
        (400, "GET / HTTP/1.1"),
        (400, "GET / HTTP/1.1\r\nHost: a\r\nHost: a"),
        (400, "GET / HTTP/1.1\r\nHost:"),
        (400, "GET / HTTP/1.1\r\nHost: me@a/b"),
        (400, "GET http://b/ HTTP/1.1\r\nHost: a"),
        (400, "GET a:80 HTTP/1.1\r\nHost: a"),
        (400, "GET * HTTP/1.1\r\nHost: a"),
        (400, "GET / HTTP/1.1\r\nHost : a"),
        (400, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2"),
        (400, "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip"),
        (501, "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked"),
        (405, "CONNECT 127.0.0.1:1 HTTP/1.1\r\nHost: 127.0.0.1:1"),
        (400, "\x16\x03\x01 not HTTP"),
    ] {
        assert_eq!(
            balancer.wire().await.ask(format!("{head}\r\n\r\n")).await.status,
            status,
            "{head}"
        );
    }
    assert_eq!(backend.count(), 0);
}

#[tokio::test]
async fn every_form_of_target_arrives_as_a_path_and_a_host() {
    let backend = Backend::start("a");
    let balancer = Balancer::start(&pool([&backend], "")).await;
    for (head, target, host) in [
        ("GET http://b:1/x?y HTTP/1.1", "/x?y", "b:1"),
        ("GET http://B:80?y HTTP/1.1\r\nHost: b", "/?y", "b"),
        ("OPTIONS * HTTP/1.1\r\nHost: [::1]:8", "*", "[::1]:8"),
        ("GET /old HTTP/1.0", "/old", &backend.address.to_string()),
    ] {
        assert_eq!(balancer.wire().await.ask(format!("{head}\r\n\r\n")).await.upstream(), "a");
        let seen = backend.last();
        assert_eq!((&*seen.uri.to_string(), seen.version), (target, http::Version::HTTP_11));
        assert_eq!(seen.headers["host"], host);
    }
}

#[tokio::test]
async fn large_cookies_pass_on_both_versions_and_both_legs() {
    let backend = Backend::with(async |request| {
        let cookie = &request.headers()["cookie"];
        http::Response::builder().header("set-cookie", cookie).body(text("")).unwrap()
    });
    let cookie = format!("big={}", "x".repeat(24_000));
    for protocol in ["http1", "http2"] {
        let balancer =
            Balancer::start(&pool([&backend], &format!("protocol = '{protocol}'"))).await;
        for mut client in [balancer.client().await, Client::http2(balancer.address).await] {
            assert_eq!(client.get("/", &[("cookie", &cookie)]).await.headers["set-cookie"], cookie);
        }
    }
}

#[tokio::test]
async fn responses_without_a_body_keep_their_length_and_the_connection() {
    let (script, balancer) = Script::behind("", "").await;
    let mut client = balancer.wire().await;
    client.send("HEAD / HTTP/1.1\r\nHost: a\r\n\r\nGET /1 HTTP/1.1\r\nHost: a\r\n\r\nGET /2 HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let (mut upstream, _) = script.request().await;
    upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 77\r\n\r\n").await.head().await;
    upstream.send("HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\n\r\n").await.head().await;
    upstream.send("HTTP/1.1 103 Early Hints\r\n\r\n").await.send(OK).await;
    assert_eq!(lines(&client.head().await), ["HTTP/1.1 200 OK", "content-length: 77"]);
    assert_eq!(lines(&client.head().await), ["HTTP/1.1 304 Not Modified", "etag: \"1\""]);
    assert_eq!(client.reply().await.status, 200);
}

#[tokio::test]
async fn the_proxy_protocol_gives_the_client_address() {
    let backend = Backend::start("a");
    let listeners = "listeners = [{ address = '127.0.0.1:0', proxy_protocol = true },
        { address = '127.0.0.1:0', proxy_protocol = true, trusted_proxies = '192.0.2.0/24' }]";
    let balancer = Balancer::start(&format!("{listeners}\n{}", pool([&backend], ""))).await;
    let request = &b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"[..];
    let version_2 = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest].concat();
    for (header, client) in [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5 80\r\n".into(), "192.0.2.7"),
        (b"PROXY TCP6 ::ffff:192.0.2.8 ::1 5 80\r\n".into(), "192.0.2.8"),
        (b"PROXY UNKNOWN\r\n".into(), "127.0.0.1"),
        (
            version_2(&[0x21, 0x11, 0, 16, 192, 0, 2, 9, 192, 0, 2, 1, 0, 5, 0, 80, 4, 0, 1, 0]),
            "192.0.2.9",
        ),
        (version_2(&[0x20, 0, 0, 0]), "127.0.0.1"),
    ] {
        let mut wire = balancer.wire().await;
        wire.send(&header[..9]).await.ask([&header[9..], request].concat()).await.upstream();
        assert_eq!(backend.last().headers["x-forwarded-for"], client);
    }
    let valid = [b"PROXY UNKNOWN\r\n", request].concat();
    for (listener, bytes) in
        [(0, request), (0, &[&b"PROXY "[..], &[b'x'; 200]].concat()), (1, &valid)]
    {
        let mut wire = Wire::connect(balancer.listeners()[listener]).await;
        assert_eq!(wire.send(bytes).await.rest().await.unwrap_or_default(), "");
    }
    assert_eq!(backend.count(), 5);
}
