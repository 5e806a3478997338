//! HTTP/2 on either leg.

use futures_util::future::join_all;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::BodyExt;

use crate::support::*;

#[tokio::test]
async fn each_stream_goes_by_its_own_key_and_cookies_are_joined() {
    let backends = Backend::several(["a", "b", "c"]);
    let balancer =
        Balancer::start(&pool(&backends, "").replace("header:X-User-Id", "cookie:sid")).await;
    let (client, ring) = (Client::http2(balancer.address).await, ring(&["a", "b", "c"]));
    join_all(keys(50).map(async |key| {
        let reply = client
            .share()
            .get("/x?y", &[("cookie", "a=1"), ("cookie", &format!("sid={key}"))])
            .await;
        assert_eq!(reply.upstream(), ring.owner(key).unwrap());
    }))
    .await;
    let seen = backends[0].last();
    assert_eq!((seen.version, &*seen.uri.to_string()), (Version::HTTP_11, "/x?y"));
    assert_eq!([&seen.headers["host"], &seen.headers["via"]], ["example.com", "2 ringway"]);
    assert_eq!(seen.headers.get_all("cookie").iter().count(), 1);
    assert!(seen.headers["cookie"].to_str().unwrap().starts_with("a=1; sid=user-"));
    assert_eq!(client.share().get("/", &[("host", "other")]).await.status, 400);
}

#[tokio::test]
async fn a_preface_in_pieces_is_still_http2() {
    let backend = Backend::start("a");
    let balancer = Balancer::start(&pool([&backend], "")).await;
    let mut wire = balancer.wire().await;
    wire.send("P").await;
    balancer.get("meanwhile").await;
    wire.send("RI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
    assert!(wire.read_through("\x04").await.starts_with("\0\0"), "the answer is a SETTINGS frame");
}

#[tokio::test]
async fn an_http2_upstream_gets_all_streams_on_one_connection() {
    let backend = Backend::start("a");
    let pool = pool([&backend], &format!("protocol = 'http2'\n{NO_CHECKS}"));
    let balancer = Balancer::start(&format!("workers = 1\n{pool}")).await;
    backend.set(Mode::Holding);
    let release = async {
        until("all streams", async || backend.count() == 20).await;
        backend.set(Mode::Working);
    };
    let (replies, ()) =
        tokio::join!(join_all(keys(20).map(async |key| balancer.get(&key).await)), release);
    assert!(replies.iter().all(|reply| reply.status == 200));
    let seen = backend.last();
    assert_eq!((seen.version, &*seen.uri.to_string()), (Version::HTTP_2, "http://example.com/"));
    assert_eq!((backend.accepted(), seen.headers.get("host")), (1, None));

    backend.kill().await;
    backend.restart();
    assert_eq!(balancer.get("again").await.upstream(), "a");
    assert_eq!(balancer.wire().await.upgrade("over HTTP/1").await, "a");
}

#[tokio::test]
async fn a_call_in_both_directions_keeps_its_order_and_trailers() {
    let backend = Backend::start("a");
    let balancer = Balancer::start(&pool([&backend], "protocol = 'http2'")).await;
    let (mut sender, body) = feed();
    let request = Request::post("/echo").header("te", "trailers").body(body).unwrap();
    let mut echoes = Client::http2(balancer.address).await.open(request).await.unwrap().into_body();
    assert_eq!(backend.last().headers["te"], "trailers");
    for message in ["one", "two"] {
        sender.send_data(message.into()).await.unwrap();
        assert_eq!(echoes.frame().await.unwrap().unwrap().into_data().unwrap(), message);
    }
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
    sender.send_trailers(trailers.clone()).await.unwrap();
    assert_eq!(echoes.collect().await.unwrap().trailers(), Some(&trailers));
}

#[tokio::test]
async fn a_post_that_an_upstream_turns_down_unread_is_sent_again() {
    let script = Script::listen().await;
    let balancer = Balancer::start(&pool_of(
        &[script.entry("a")],
        &format!("protocol = 'http2'\n{NO_CHECKS}"),
    ))
    .await;
    let upstream = async {
        let mut connection = h2::server::handshake(script.accept().await.0).await.unwrap();
        connection.accept().await.unwrap().unwrap().1.send_reset(h2::Reason::REFUSED_STREAM);
        let (request, mut respond) = connection.accept().await.unwrap().unwrap();
        tokio::spawn(async move { while connection.accept().await.is_some() {} });
        let body = request.into_body().data().await.unwrap().unwrap();
        respond.send_response(Response::new(()), false).unwrap().send_data(body, true).unwrap();
    };
    let mut client = balancer.client().await;
    let (reply, ()) =
        tokio::join!(client.send(Request::post("/").body(text("hello")).unwrap()), upstream);
    assert_eq!(reply.body, "hello");
}

#[tokio::test]
async fn a_cancelled_stream_is_cancelled_upstream_and_a_flood_of_them_ends_the_connection() {
    let backend = Backend::start("a");
    let balancer =
        Balancer::start(&format!("limits.http2_resets = 3\n{}", pool([&backend], NO_CHECKS))).await;
    let (client, mut streams) = (Client::http2(balancer.address).await, Vec::new());
    for _ in 0..20 {
        streams.push(
            client.share().open(Request::get("/events").body(text("")).unwrap()).await.unwrap(),
        );
    }
    streams.pop();
    until("the upstream to be freed", async || backend.open_connections() == 19).await;
    assert_eq!(client.share().get("/", &[]).await.upstream(), "a");
    streams.clear();
    until("the connection to end", async || client.is_closed()).await;
    assert_eq!(balancer.metric(&["refusals_total", "http2_resets"]).await, 1.0);
}

#[tokio::test]
async fn the_stream_limit_is_announced_and_a_closed_window_times_out() {
    let backend = Backend::with(async |_| Response::new(text(vec![0; 8 << 20])));
    let settings = "limits.http2_streams = 7\ntimeouts.write = '200ms'";
    let balancer = Balancer::start(&format!("{settings}\n{}", pool([&backend], NO_CHECKS))).await;
    let (mut sender, connection) = h2::client::handshake(balancer.wire().await.0).await.unwrap();
    tokio::spawn(connection);
    let request = Request::get("http://a/").body(()).unwrap();
    let mut body = sender.send_request(request, true).unwrap().0.await.unwrap().into_body();
    assert_eq!(sender.current_max_send_streams(), 7);
    within("the reset", async { while body.data().await.unwrap().is_ok() {} }).await;
    until("the upstream to be freed", async || backend.open_connections() == 0).await;
}
