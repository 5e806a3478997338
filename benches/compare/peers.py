"""Ringway beside nginx, HAProxy, Envoy and a relay that parses nothing."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import proxies
from lab import Lab
from load import Load, Rounds, cost, h2load, kib_for_each_idle_client, p99, take_turns, wrk
from proxies import Proxy, Setup

LATENCY_RATE = 10_000


@dataclass(frozen=True)
class Workload:
    load: Load
    tls: bool = False
    http2: bool = False
    large_buffers: bool = False


WORKLOADS = {
    "small": Workload(wrk("small", 64)),
    "large": Workload(wrk("large", 8)),
    "large-tuned": Workload(wrk("large", 8), large_buffers=True),
    "connect": Workload(wrk("small", 64, close=True)),
    "h2": Workload(h2load("-c8", "-m16"), http2=True),
    "tls": Workload(wrk("small", 64, tls=True), tls=True),
}


def start_all(lab: Lab, setup: Setup) -> list[Proxy]:
    starters: list[Callable[[Lab, Setup], Proxy]] = [proxies.ringway, proxies.nginx, proxies.haproxy]
    if guided := os.environ.get("GUIDED"):
        starters.insert(1, lambda lab, setup: proxies.ringway(lab, setup, "guided", Path(guided)))
    if baseline := os.environ.get("BASELINE"):
        starters.append(lambda lab, setup: proxies.ringway(lab, setup, "baseline", Path(baseline)))
    else:
        starters += [proxies.envoy] if setup.tls or setup.http2 else [proxies.envoy, proxies.relay]
    return [start(lab, setup) for start in starters]


def measure(workload: Workload) -> Rounds:
    with Lab() as lab:
        proxies.make_certificate(lab)
        setup = Setup(proxies.upstreams(lab)[0], workload.tls, workload.http2, workload.large_buffers)
        return take_turns({proxy.name: cost(lab, proxy, workload.load) for proxy in start_all(lab, setup)})


def relative(rounds: Rounds) -> dict[str, float]:
    """Requests for each CPU second, where the better of nginx and HAProxy has 1."""
    better = "nginx" if rounds.ratio("nginx", "HAProxy") < 1 else "HAProxy"
    return {name: rounds.ratio(better, name) for name in rounds.figures}


def latency() -> Rounds:
    with Lab() as lab:
        running = start_all(lab, Setup(proxies.upstreams(lab)[0]))
        # One stall of the machine decides a round, so it takes more of them.
        return take_turns({proxy.name: p99(lab, proxy, LATENCY_RATE) for proxy in running}, 21)


def idle_memory() -> dict[str, float]:
    with Lab() as lab:
        running = start_all(lab, Setup(proxies.upstreams(lab)[0]))
        return {proxy.name: kib_for_each_idle_client(proxy) for proxy in running if proxy.name != "relay"}
