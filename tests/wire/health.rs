//! Active checks.

use crate::support::*;

#[tokio::test]
async fn only_a_down_upstreams_keys_move_and_exactly_those_return() {
    let backends = Backend::several(["a", "b", "c", "d"]);
    let balancer = Balancer::start(&pool(&backends, QUICK_CHECKS)).await;
    let before = balancer.placement(200).await;
    backends[1].set(Mode::Sick);
    balancer.wait_until("b", "down").await;
    let rest = ring(&["a", "c", "d"]);
    for ((key, was), now) in keys(200).zip(&before).zip(balancer.placement(200).await) {
        assert_eq!(now, if was == "b" { rest.owner(key).unwrap() } else { was });
    }
    backends[1].set(Mode::Working);
    balancer.wait_until("b", "up").await;
    assert_eq!(balancer.placement(200).await, before);

    balancer.stderr.wait_for("upstream is up").await;
    let log = balancer.stderr.with("upstream is");
    assert!(
        log.len() == 2 && log[0].contains("upstream=\"b\" reason=\"check failed: status 503"),
        "{log:?}"
    );
}

#[tokio::test]
async fn the_first_check_counts_at_once_and_one_that_hangs_delays_no_other() {
    let [hung, dead, fine] = Backend::several(["hung", "dead", "fine"]);
    hung.set(Mode::Hung);
    dead.kill().await;
    let health = "health = { path = 'healthz', host = 'app.test', interval = '20ms', timeout = '1h', fall = 1000 }";
    let balancer = Balancer::start(&pool([&hung, &dead, &fine], health)).await;
    balancer.wait_until("dead", "down").await;
    until("more checks", async || fine.checks().len() > 5).await;
    assert_eq!(
        (hung.checks().len(), &fine.checks()[0].headers["host"]),
        (1, &"app.test".try_into().unwrap())
    );
    assert_eq!(balancer.api("GET /readyz", "").await.status, 503);
    hung.set(Mode::Working);
    until("readiness", async || balancer.api("GET /readyz", "").await.status == 200).await;
}

#[tokio::test]
async fn a_check_can_accept_other_statuses_time_out_or_only_connect() {
    let backend = Backend::start("a");
    backend.set(Mode::Sick);
    let config =
        |health: &str| pool([&backend], &format!("health = {{ interval = '20ms', {health} }}"));
    let balancer = Balancer::start(&config("path = '/healthz'")).await;
    balancer.wait_until("a", "down").await;
    balancer.reload(&config("path = '/healthz', statuses = ['2xx', 503], timeout = '500ms'")).await;
    balancer.wait_until("a", "up").await;
    backend.set(Mode::Hung);
    balancer.stderr.wait_for("no answer in 500ms").await;
    balancer.reload(&config("rise = 1")).await;
    balancer.wait_until("a", "up").await;
    backend.kill().await;
    balancer.stderr.wait_for("Connection refused").await;
}

#[tokio::test]
async fn when_all_fail_their_checks_they_are_still_tried_unless_told_not_to() {
    let backends = Backend::several(["a", "b"]);
    let balancer = Balancer::start(&pool(&backends, QUICK_CHECKS)).await;
    let before = balancer.placement(30).await;
    for backend in &backends {
        backend.set(Mode::Sick);
        balancer.wait_until(&backend.name, "down").await;
    }
    assert_eq!(balancer.placement(30).await, before);
    balancer
        .reload(&pool(&backends, &QUICK_CHECKS.replace(" }", ", when_all_down = 'reject' }")))
        .await;
    assert_eq!(balancer.get("key").await.failure(), (503, "destination_unavailable"));
}

#[tokio::test]
async fn a_backup_serves_only_when_no_other_can() {
    let [a, b, spare] = Backend::several(["a", "b", "spare"]);
    let entries = [a.entry(""), b.entry(""), spare.entry("backup = true, weight = 100")];
    let balancer = Balancer::start(&pool_of(&entries, QUICK_CHECKS)).await;
    assert_eq!(balancer.upstream("spare").await["share"], 0.0);
    a.set(Mode::Sick);
    balancer.wait_until("a", "down").await;
    assert_eq!(balancer.placement(20).await, ["b"; 20]);
    b.kill().await;
    assert_eq!(balancer.placement(20).await, ["spare"; 20]);
    a.set(Mode::Working);
    balancer.wait_until("a", "up").await;
    assert_eq!(balancer.placement(20).await, ["a"; 20]);
}
