"""Mixed traffic, reloads and upstream restarts, to see whether memory and descriptors stay flat."""

import contextlib
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import proxies
from lab import PATIENCE, Lab, VoidRunError
from load import h2load, wrk
from proxies import Proxy, Setup, ringway_config, start_ringway
from scaling import ask

MINUTES = 10


def misbehave(port: int, seeded: random.Random) -> None:
    """Clients that leave in the middle of a head, an upload or a download."""
    for request in (b"GET /sm", b"PUT /small HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\nx", b"\x16\x03\x01"):
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as client:
            client.sendall(request)
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as client, contextlib.suppress(OSError):
        client.sendall(b"GET /large HTTP/1.1\r\nHost: a\r\n\r\n")
        client.recv(seeded.randrange(1, 50_000))


def soak() -> None:
    seeded = random.Random(0)
    with Lab() as lab, ThreadPoolExecutor(4) as threads:
        proxies.make_certificate(lab)
        ports = [lab.port() for _ in range(5)]
        servers = [proxies.serve_bodies(lab, [port]) for port in ports]
        port, tls_port, admin = lab.port(), lab.port(), lab.port()

        def config() -> str:
            kept = [f"127.0.0.1:{it}" for it in seeded.sample(ports, 4)]
            text = ringway_config(port, admin, Setup(kept), 'file = "/dev/null"').replace("workers = 1", "workers = 2")
            tls = 'tls = [{ cert = "site.pem", key = "site.pem.key" }]'
            return f'{text}handoff = "20s"\nslow_start = "2s"\n[[listeners]]\naddress = "127.0.0.1:{tls_port}"\n{tls}\n'

        path = lab.write(config(), ".toml")
        plain = start_ringway(lab, path, port)
        secure = Proxy(plain.name, plain.process, tls_port)
        mix = [
            (wrk("small", 32, seconds=2), plain),
            (wrk("small", 8, close=True, seconds=2), plain),
            (wrk("small", 16, tls=True, seconds=2), secure),
            (h2load("-c4", "-m8"), plain),
        ]
        minutes: list[tuple[float, float]] = []
        print("| minute | requests | reloads | resident MiB | descriptors |\n| --- | --- | --- | --- | --- |")
        for minute in range(1, MINUTES + 1):
            end, requests, samples = time.monotonic() + 60, 0, []
            while time.monotonic() < end:
                running = [threads.submit(load, lab, proxy) for load, proxy in mix]
                time.sleep(0.3)
                victim = seeded.randrange(len(ports))
                servers[victim].stop()
                servers[victim] = proxies.serve_bodies(lab, [ports[victim]])
                path.write_text(config())
                ask(admin, "POST", "/v1/reload")
                misbehave(port, seeded)
                requests += sum(it.result() for it in running) + wrk("large", 4)(lab, plain)
                samples.append((plain.process.resident_kib() / 1024, plain.process.descriptors()))
            memory, descriptors = (median(column) for column in zip(*samples, strict=True))
            minutes.append((memory, descriptors))
            print(f"| {minute} | {requests:,} | {len(samples)} | {memory:.0f} | {descriptors:.0f} |", flush=True)
    for what, column in zip(("memory", "descriptors"), zip(*minutes, strict=True), strict=True):
        if median(column[-3:]) > 1.2 * median(column[1:4]):
            raise VoidRunError(f"{what} grew by more than a fifth")
