//! Stopping, and handing over to a new binary.

use std::os::unix::fs::symlink;

use rustix::process::{Pid, Signal, kill_process};
use tokio::net::{TcpStream, UnixDatagram};

use crate::support::*;

#[tokio::test]
async fn sigterm_finishes_requests_and_tunnels_and_exits_0() {
    let backend = Backend::start("a");
    let mut balancer = Balancer::start(&pool([&backend], "")).await;
    let (mut tunnel, mut idle) = (balancer.wire().await, balancer.wire().await);
    tunnel.upgrade("key").await;
    backend.set(Mode::Holding);
    let (mut http1, mut http2) = (balancer.client().await, Client::http2(balancer.address).await);
    let stop = async {
        until("the requests", async || backend.count() == 3).await;
        balancer.signal(Signal::TERM);
        until("the port to close", async || TcpStream::connect(balancer.address).await.is_err())
            .await;
        assert_eq!(balancer.api("GET /readyz", "").await.status, 503);
        assert_eq!(idle.rest().await.unwrap(), "");
        backend.set(Mode::Working);
    };
    let (one, other, ()) = tokio::join!(http1.get("/", &[]), http2.get("/", &[]), stop);
    assert_eq!([one.upstream(), other.upstream()], ["a", "a"]);
    tunnel.assert_echoes().await;
    drop(tunnel);
    assert!(balancer.exit_status().await.success());
    balancer.stdout.wait_for_nth("upstream=a", 3).await;
}

#[tokio::test]
async fn the_grace_period_or_a_second_signal_ends_the_wait() {
    let backend = Backend::start("a");
    for (timeouts, signals) in [("shutdown = '100ms'", 1), ("shutdown_delay = '1h'", 2)] {
        let mut balancer =
            Balancer::start(&format!("timeouts.{timeouts}\n{}", pool([&backend], ""))).await;
        let mut tunnel = balancer.wire().await;
        tunnel.upgrade("key").await;
        balancer.signal(Signal::INT);
        if signals == 2 {
            until("readiness to fail", async || {
                balancer.api("GET /readyz", "").await.status == 503
            })
            .await;
            assert_eq!(balancer.get("still accepting").await.upstream(), "a");
            balancer.signal(Signal::INT);
        }
        assert!(balancer.exit_status().await.success());
    }
}

#[tokio::test]
async fn sigusr2_hands_over_sockets_and_drains_and_survives_a_bad_successor() {
    let ([a, b], sandbox) = (Backend::several(["a", "b"]), Sandbox::new());
    let systemd = UnixDatagram::bind(sandbox.path("notify")).unwrap();
    let notified = async |part: String| {
        let mut message = [0; 200];
        until(&part, async || {
            let length = systemd.recv(&mut message).await.unwrap();
            String::from_utf8_lossy(&message[..length]).contains(&part)
        })
        .await;
    };
    sandbox.configure(&pool([&a, &b], ""));
    let program = sandbox.path("ringway");
    symlink(BINARY, &program).unwrap();
    let mut command = sandbox.command_for(&program, &["run", "--pid-file", "pid"]);
    command.env("NOTIFY_SOCKET", sandbox.path("notify"));
    let mut balancer = Balancer::spawn(sandbox, command).await;
    notified("READY=1".into()).await;
    balancer.ask("POST /v1/pools/web/upstreams/b/drain", "").await;
    let (load, mut tunnel) = (Load::start(balancer.address, 8), balancer.wire().await);
    tunnel.upgrade("key").await;

    for (attempt, target) in [(1, "/bin/sh"), (2, "/no/such/file"), (0, BINARY)] {
        std::fs::remove_file(&program).unwrap();
        symlink(target, &program).unwrap();
        load.let_pass(50).await;
        balancer.signal(Signal::USR2);
        if attempt > 0 {
            balancer.stderr.wait_for_nth("the handover failed", attempt).await;
        }
    }
    balancer.stderr.wait_for("the new process is serving").await;
    balancer.pid = balancer.sandbox.read("pid").trim().parse().unwrap();
    notified(format!("MAINPID={}", balancer.pid)).await;
    tunnel.assert_echoes().await;
    drop(tunnel);
    assert!(balancer.exit_status().await.success());
    assert_eq!(balancer.upstream("b").await["state"], "drained");
    assert_eq!(balancer.sandbox.read("pid").trim(), balancer.pid.to_string());
    load.assert_none_failed().await;
    assert_eq!(b.count(), 0);
}

#[tokio::test]
async fn after_a_handover_a_stream_outlasts_the_grace_period_until_the_old_process_is_stopped() {
    let backend = Backend::start("a");
    let timeouts = "timeouts = { shutdown = '1ms', handover = '1h' }";
    let mut balancer = Balancer::start(&format!("{timeouts}\n{}", pool([&backend], ""))).await;
    let (mut tunnel, mut idle, old) = (balancer.wire().await, balancer.wire().await, balancer.pid);
    idle.ask("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    tunnel.upgrade("key").await;
    balancer.hand_over().await;
    assert_eq!(idle.rest().await.unwrap(), "");
    tunnel.assert_echoes().await;
    until("the old stream to count", async || balancer.upstream("a").await["in_flight"] == 1).await;
    kill_process(Pid::from_raw(old as i32).unwrap(), Signal::TERM).unwrap();
    assert!(balancer.exit_status().await.success());
    until("it to count no more", async || balancer.upstream("a").await["in_flight"] == 0).await;
}

#[tokio::test]
async fn a_second_copy_on_the_same_port_fails_and_says_why() {
    let backend = Backend::start("a");
    let (first, sandbox) = (Balancer::start(&pool([&backend], "")).await, Sandbox::new());
    sandbox.configure(&format!(
        "listeners.address = '{}'\n{}",
        first.address,
        pool([&backend], "")
    ));
    let second = sandbox.run(&["run"]).await;
    let expected = format!("cannot listen on {}: the address is already in use", first.address);
    assert!(second.code == Some(1) && second.stderr.contains(&expected), "{}", second.stderr);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_abstract_notify_socket_is_told_too() {
    use std::os::linux::net::SocketAddrExt;
    let (backend, sandbox) = (Backend::start("a"), Sandbox::new());
    let name = sandbox.path("notify").display().to_string();
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let systemd = std::os::unix::net::UnixDatagram::bind_addr(&address).unwrap();
    systemd.set_nonblocking(true).unwrap();
    let systemd = UnixDatagram::from_std(systemd).unwrap();
    sandbox.configure(&pool([&backend], ""));
    let mut command = sandbox.command(&["run"]);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let _balancer = Balancer::spawn(sandbox, command).await;
    let mut message = [0; 200];
    let length = within("a message", systemd.recv(&mut message)).await.unwrap();
    assert!(message[..length].ends_with(b"READY=1\n"));
}

#[tokio::test]
async fn health_and_ejections_outlast_a_handover_whatever_the_first_checks_say() {
    let [a, b, c, d] = Backend::several(["a", "b", "c", "d"]);
    b.kill().await;
    let settings = "health = { interval = '50ms', timeout = '20s', rise = 1000, fall = 1000 }\n\
        passive = { statuses = 503, failures = 1, duration = '1h', max_duration = '1h', max_share = 1 }";
    let mut balancer = Balancer::start(&pool([&a, &b, &c, &d], settings)).await;
    c.set(Mode::Erring(503));
    balancer.get(&key_preferring(&ring(&["a", "b", "c", "d"]), &["c"])).await;
    balancer.wait_until("c", "down").await;
    a.kill().await;
    b.restart();

    balancer.hand_over().await;
    for (name, passed, state) in [("a", false, "up"), ("b", true, "down"), ("c", true, "down")] {
        let is_checked = async || balancer.upstream(name).await["last_check"]["passed"] == passed;
        until("a check", is_checked).await;
        assert_eq!(balancer.upstream(name).await["state"], state, "{name}");
    }
}
