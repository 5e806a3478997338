"""Edits through the admin API, to config files that are more than their contents."""

import subprocess

import pytest

from support import RINGWAY, Balancer, pool

UPSTREAM = "/v1/pools/web/upstreams/a"


def config(lab):
    start = "listeners.address = '127.0.0.1:0'\nadmin.address = '127.0.0.1:0'\n"
    return lab.write(start + pool([{"name": "a", "address": lab.backends(1)[0], "weight": 100}]), ".toml")


@pytest.mark.parametrize(
    "prepare",
    [
        "chown 12:34 $0 && chmod 640 $0 && setfacl -m u:56:rw $0 && setfattr -n user.origin -v deploy $0",
        # A new file in this directory gets an ACL that the config does not have.
        "chmod 600 $0 && setfacl -d -m g:56:rw .",
    ],
)
def test_owner_mode_acl_and_attributes_stay(lab, prepare):
    path = config(lab)
    lab.run(["sh", "-c", prepare, path])
    describe = ["sh", "-c", "stat -c '%u %g %a' $0 && getfacl -p $0 && getfattr --absolute-names -d -m - $0", path]
    before = lab.run(describe)
    Balancer(lab.spawn([RINGWAY, "run", "-c", path]), path).api(UPSTREAM, "PATCH", {"weight": 2})
    assert "weight = 2}" in path.read_text() and lab.run(describe) == before


def start_with_mount(lab, options):
    outside, inside = config(lab), lab.write("", ".toml")
    script = f"mount --bind -o {options} {outside} {inside} && exec {RINGWAY} run -c {inside}"
    return Balancer(lab.spawn(["unshare", "--map-root-user", "--mount", "sh", "-c", script]), outside)


def test_a_file_that_is_mounted_by_itself_is_edited(lab):
    ours = start_with_mount(lab, "rw")
    before = ours.config.read_text()
    for weight in [2, 1234.5]:
        ours.api(UPSTREAM, "PATCH", {"weight": weight})
        assert ours.config.read_text() == before.replace("weight = 100", f"weight = {weight}")
        assert ours.upstreams("weight") == {"a": weight}
    assert not list(lab.directory.glob("*ringway-*"))


def test_a_read_only_mount_is_named_as_the_cause(lab):
    ours = start_with_mount(lab, "ro")
    answer = lab.run(["curl", "-sX", "PATCH", "-d", '{"weight": 2}', ours.admin + UPSTREAM], stderr=subprocess.STDOUT)
    assert "Read-only file system" in answer and "Mount it writable" in answer


@pytest.mark.parametrize(("size", "address"), [(1500, "127.0.0.1:9"), (1000, f"unix:/{'a' * 90}")])
def test_a_write_that_fails_leaves_the_file_as_it_was(lab, size, address):
    path = config(lab)
    path.write_text(path.read_text().rjust(size, "\n"))
    before = path.read_text()
    script = f"trap '' XFSZ; exec prlimit --fsize=1024 {RINGWAY} run -c {path}"
    ours = Balancer(lab.spawn(["sh", "-c", script]), path)
    answer = lab.run(["curl", "-sX", "PATCH", "-d", f'{{"address": "{address}"}}', ours.admin + UPSTREAM])
    assert "File too large" in answer and path.read_text() == before
    assert not list(lab.directory.glob("*ringway-*"))
