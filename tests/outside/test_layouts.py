"""The nginx, haproxy and envoy layouts against the real products."""

import json
import random
import re

import pytest

from support import RINGWAY, ask_each, free_ports, placement, pool

KEYS = 10_000

# How each product is told to hash each of our key sources.
NGINX = {
    "header:X-User-Id": "$http_x_user_id",
    "cookie:sid": "$cookie_sid",
    "query:room": "$arg_room",
    "path": "$uri",
    "path:/docs/{id}": "$doc",
    "uri": "$request_uri",
    "host": "$host",
    "ip": "$remote_addr",
}
HAPROXY = {
    "header:X-User-Id": "hdr(X-User-Id)",
    "cookie:sid": "hash req.cook(sid)",
    "query:room": "url_param room",
    "path": "uri",
    "path:/docs/{id}": "hash path,word(2,/)",
    "uri": "uri whole",
    "host": "hdr(host)",
    "ip": "source",
}


def envoy_path(regex, substitution):
    rewrite = {"pattern": {"regex": regex}, "substitution": substitution}
    return {"header": {"header_name": ":path", "regex_rewrite": rewrite}}


ENVOY = {
    "header:X-User-Id": {"header": {"header_name": "x-user-id"}},
    "cookie:sid": {"cookie": {"name": "sid"}},
    "query:room": {"query_parameter": {"name": "room"}},
    "path": envoy_path(r"\?.*", ""),
    "path:/docs/{id}": envoy_path(r"^/docs/([^/?]+).*", r"\1"),
    "uri": {"header": {"header_name": ":path"}},
    "host": {"header": {"header_name": ":authority"}},
    "ip": {"connection_properties": {"source_ip": True}},
}


def nginx(lab, servers, key, down=()):
    [port] = free_ports(1)
    lines = "".join(f"server {it['address']} weight={it['weight']} {'down' * (it in down)};" for it in servers)
    lab.nginx(
        f"""map $uri $doc {{ ~^/docs/([^/]+) $1; }}
        upstream web {{ hash {NGINX[key]} consistent; {lines} keepalive 64; }}
        server {{ listen 127.0.0.1:{port}; location / {{
            proxy_pass http://web; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}""",
        port,
    )
    return port


def haproxy(lab, servers, key, down=()):
    [port] = free_ports(1)
    lines = [
        f" server s{i} {it['address']} weight {it['weight']} {'disabled' * (it in down)}"
        + (f" id {it['id']}" if "id" in it else "")
        for i, it in enumerate(servers)
    ]
    start = f"listen web\n bind 127.0.0.1:{port}\n balance {HAPROXY[key]}\n hash-type consistent\n"
    lab.haproxy(start + "\n".join(lines), port)
    return port


def envoy(lab, servers, key):
    [port] = free_ports(1)

    def address(text):
        host, port = text.rsplit(":", 1)
        return {"socket_address": {"address": host, "port_value": int(port)}}

    def typed(name, message, **fields):
        return {
            "name": name,
            "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.filters.{message}", **fields},
        }

    route = {"match": {"prefix": "/"}, "route": {"cluster": "web", "hash_policy": [ENVOY[key]]}}
    manager = typed(
        "manager",
        "network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="web",
        http_filters=[typed("router", "http.router.v3.Router")],
        route_config={"virtual_hosts": [{"name": "web", "domains": ["*"], "routes": [route]}]},
    )
    endpoints = [
        {"endpoint": {"address": address(it["address"])}, "load_balancing_weight": it["weight"]} for it in servers
    ]
    assignment = {"cluster_name": "web", "endpoints": [{"lb_endpoints": endpoints}]}
    resources = {
        "listeners": [{"address": address(f"127.0.0.1:{port}"), "filter_chains": [{"filters": [manager]}]}],
        "clusters": [{"name": "web", "lb_policy": "RING_HASH", "load_assignment": assignment}],
    }
    config = lab.write(json.dumps({"static_resources": resources}), ".json")
    lab.spawn(["envoy", "-c", config, "--concurrency", "1", "--disable-hot-restart", "-l", "error"], port)
    return port


PRODUCTS = {"nginx": nginx, "haproxy": haproxy, "envoy": envoy}


def random_pool(lab, layout, size):
    seeded = random.Random(f"{layout} {size}")
    servers = [{"address": it, "weight": seeded.choice([1, 1, 2, 3, 7, 20])} for it in lab.backends(size)]
    if layout == "haproxy":
        for server, number in zip(servers[::3], seeded.sample(range(1, 60), size), strict=False):
            server["id"] = number
    return servers, seeded


@pytest.mark.parametrize("size", [2, 3, 11, 50])
@pytest.mark.parametrize("layout", PRODUCTS)
def test_every_key_goes_where_the_product_sends_it(lab, layout, size):
    servers, _ = random_pool(lab, layout, size)
    theirs = placement(PRODUCTS[layout](lab, servers, "header:X-User-Id"), KEYS)
    ours = lab.ringway(pool(servers, f"layout = '{layout}'"))
    assert len(set(theirs)) > size / 2
    assert placement(ours.port, 1000) == theirs[:1000]
    keys = "".join(f"user-{i}\n" for i in range(KEYS))
    assert re.findall(r"\t(.*)", lab.run([RINGWAY, "locate", "-c", ours.config], input=keys)) == theirs


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("layout", ["nginx", "haproxy"])
def test_a_down_server_has_the_same_stand_ins(lab, layout, size):
    servers, seeded = random_pool(lab, layout, size)
    # nginx gives up on its ring after 20 points that are down, so only light servers are.
    down = seeded.sample(servers, 1 + size // 10)
    for server, port in zip(down, free_ports(len(down)), strict=True):
        server.update(address=f"127.0.0.1:{port}", weight=1)
    theirs = placement(PRODUCTS[layout](lab, servers, "header:X-User-Id", down), 3000)
    assert placement(lab.ringway(pool(servers, f"layout = '{layout}'")).port, 3000) == theirs


def test_nginx_hashes_an_address_as_it_is_written(lab):
    [port] = free_ports(1)
    path = lab.directory / "app.sock"
    listens = f"listen 127.0.0.1:{port}; listen 127.0.0.2:{port}; listen unix:{path};"
    lab.nginx(f"server {{ {listens} return 200 $server_addr; }}", port)
    servers = [{"address": it, "weight": 1} for it in [f"127.0.0.1:0{port}", f"127.0.0.2:{port}", f"unix:{path}"]]
    theirs = placement(nginx(lab, servers, "header:X-User-Id"), 500)
    assert placement(lab.ringway(pool(servers, "layout = 'nginx'")).port, 500) == theirs


# Each @ becomes a number, so that agreeing by chance is out of the question.
SPELLINGS = {
    "header:X-User-Id": ["x-user-id:  u@ ", "X-User-Id: u@, b", 'X-User-Id: "u,@\\",", b', "X-User-Id: é@"],
    "cookie:sid": [
        "Cookie: a=1; sid=u@; b=2",
        'Cookie: sid="u@"',
        "Cookie: sid=u@,x; b=2",
        "Cookie: sid=u%20@ ; b=2",
        "Cookie: sid=u@; sid=v@",
        "Cookie: SID=u@; sid=v@; Sid=w@",
        "Cookie: xsid=u@;sid=v@",
        "Cookie: a=1,sid=u@; sid=v@",
        "Cookie: sid = u@; sid=v@",
        "Cookie: sid= u@",
        "Cookie: a=1\r\nCookie: sid=u@",
    ],
    "query:room": ["/?room=r@", "/?a=1&room=r%41+@&room=b", "/?ROOM=a@&room=b@", "/?xroom=a&room=r@=;x"],
    "path": ["/a/@?x=1", "/%61%20/@", "//a/./b/../@/", "/a+b/@/..", "/@/%2e/x%2Fy"],
    "path:/docs/{id}": ["/docs/@", "/docs/a%20@/edit?x=1", "/docs/a%2F@"],
    "uri": ["/a/@?x=1", "/%61//@?x=%20+", "/@?"],
    "host": ["Host: h@.example", "Host: H@.Example:8080", "Host: h@.example."],
}


@pytest.mark.parametrize("key", NGINX)
@pytest.mark.parametrize("layout", PRODUCTS)
def test_the_key_is_taken_as_the_product_takes_it(lab, layout, key):
    servers = [{"address": it, "weight": 1} for it in lab.backends(8)]
    ports = [PRODUCTS[layout](lab, servers, key), lab.ringway(pool(servers, f"layout = '{layout}'", key)).port]
    if key == "ip":
        sources = [f"127.0.{i}.{7 * i + 1}" for i in range(30)]
        theirs, ours = ([ask_each(port, [("/", "A: 1")], it) for it in sources] for port in ports)
        assert ours == theirs
        return
    spellings = SPELLINGS[key]
    if key.startswith("header") and layout != "envoy":
        spellings = [*spellings, "X-User-Id: u@\r\nX-User-Id: v@"]
    differing = []
    for spelling in spellings:
        texts = [spelling.replace("@", str(i)) for i in range(20)]
        requests = [(it, "A: 1") if it.startswith("/") else ("/", it) for it in texts]
        theirs, ours = (ask_each(port, requests) for port in ports)
        differing += [spelling] * (ours != theirs)
    assert differing == []
