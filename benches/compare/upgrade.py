"""A handover under load, from the older release that BASELINE names."""

import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

import proxies
from lab import LOAD_CORE, PATIENCE, PROXY_CORE, Lab, VoidRunError, until
from load import wrk
from proxies import Proxy, Setup, ringway_config
from scaling import ask


def visit(port: int, cookie: str = "") -> tuple[str, str]:
    """Returns the session's cookie, and who served it."""
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    connection.request("GET", "/", headers={"Cookie": cookie})
    response = connection.getresponse()
    served_by = response.read().decode()
    connection.close()
    return response.getheader("Set-Cookie", cookie).split(";")[0], served_by


def states(admin: int) -> list[str]:
    return [it["state"] for it in ask(admin, "GET", "/v1/pools/web")["upstreams"]]


def hand_over() -> str:
    if not (baseline := os.environ.get("BASELINE")):
        raise VoidRunError("BASELINE must name the binary to upgrade from")
    with Lab() as lab, ThreadPoolExecutor(2) as threads:
        ports, late, port, admin = [lab.port() for _ in range(3)], lab.port(), lab.port(), lab.port()

        def serve(ports: list[int]) -> None:
            listens = "".join(f"listen 127.0.0.1:{it};" for it in ports)
            proxies.start_nginx(lab, f"server {{ {listens} return 200 $server_port; }}", LOAD_CORE, ports[-1])

        serve(ports)
        names = [f"127.0.0.1:{it}" for it in [*ports, late]]
        settings = 'cookie = { pin = true, secret = "only for this run" }\nhealth.rise = 100\n'
        config = lab.write(ringway_config(port, admin, Setup(names)) + settings, ".toml")
        program, pid_file = Path(shutil.copy(baseline, lab.directory / "ringway")), lab.directory / "pid"
        old = lab.spawn([program, "run", "-c", config, "--pid-file", pid_file], PROXY_CORE)
        until("the old release", lambda: old.is_alive() and " ready " in old.log.read_text())
        sessions = [visit(port) for _ in range(300)]
        ask(admin, "POST", f"/v1/pools/web/upstreams/{names[0]}/drain")
        # A process that began afresh would pass this one at its first check.
        serve([late])
        before = states(admin)

        loads = [wrk("small", 32, seconds=6), wrk("small", 8, close=True, seconds=6)]
        running = [threads.submit(load, lab, Proxy("Ringway", old, port)) for load in loads]
        time.sleep(2)
        program.unlink()
        shutil.copy(proxies.ringway_binary(), program)
        old.child.send_signal(signal.SIGUSR2)
        try:
            old.child.wait(PATIENCE)
            requests = sum(it.result() for it in running)
            moved = sum(visit(port, cookie)[1] != served_by for cookie, served_by in sessions)
            if moved or not states(admin) == before == ["drained", "up", "up", "down"]:
                raise VoidRunError(f"{moved} pins moved, and the states went from {before} to {states(admin)}")
        finally:
            os.kill(int(pid_file.read_text()), signal.SIGKILL)
    return f"None of {requests:,} requests failed, and {len(sessions)} pins, a drain and a down upstream carried over."
