"""A throwaway copy of this machine under a real systemd, with its own files, processes and network."""

import subprocess
from pathlib import Path

from support import until

# Writes go to memory, the kernel's settings are read-only, and systemd finds no unit but the package's.
BOOT = """
mount -t tmpfs none scratch
mkdir scratch/upper scratch/work scratch/root
mount -t overlay none -o lowerdir=/,upperdir=scratch/upper,workdir=scratch/work scratch/root
mkdir scratch/root/shared
mount --bind shared scratch/root/shared
cd scratch/root
mount -t proc none proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro none sys
mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs none run
mount -t tmpfs -o mode=755 none dev
for device in null zero full random urandom tty; do cp -a /dev/$device dev; done
mkdir dev/pts dev/shm
mount -t devpts none dev/pts
ln -s pts/ptmx dev/ptmx
ip link set lo up
rm -rf etc/systemd/system/*
mkdir units
mv usr/lib/systemd/system/systemd-journald.s* units
rm -rf usr/lib/systemd/system/* usr/lib/systemd/system-generators
for target in sysinit basic shutdown multi-user network-online; do echo '[Unit]' >units/$target.target; done
echo Wants=systemd-journald.service >>units/multi-user.target
mv units/* usr/lib/systemd/system
pivot_root . units
umount -l /units
exec env -i container=test /lib/systemd/systemd --unit=multi-user.target
"""


def own_cgroup():
    mounts = subprocess.check_output(["findmnt", "-n", "-t", "cgroup2", "-o", "TARGET"], text=True)
    return Path(mounts.split()[0] + Path("/proc/self/cgroup").read_text().split("0::")[1].strip())


class Machine:
    def __init__(self, lab):
        self.lab, self.shared = lab, lab.directory / "shared"
        self.shared.mkdir()
        (lab.directory / "scratch").mkdir()
        # systemd takes over the cgroup that it starts in, so it gets a new one.
        self.cgroup = own_cgroup() / f"ringway-test-{lab.directory.stat().st_ino}"
        self.cgroup.mkdir()
        namespaces = ["--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup", "--fork", "--kill-child"]
        enter = ["sh", "-c", f'echo $$ >{self.cgroup}/cgroup.procs && exec "$@"', "sh"]
        self.process = lab.spawn([*enter, "unshare", *namespaces, "sh", "-ec", BOOT])

    def wait_for_boot(self):
        init = self.cgroup / "init.scope/cgroup.procs"
        until("systemd", lambda: self.lab.is_alive(self.process) and init.exists() and init.read_text())
        self.pid = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().strip()
        until("the boot", lambda: self.run("systemctl is-system-running", check=False).strip() == "running")

    def inside(self, script):
        # Joins systemd's own cgroup, since it turns away processes from outside its tree.
        enter = ["sh", "-c", f'echo $$ >{self.cgroup}/init.scope/cgroup.procs && exec "$@"', "sh"]
        return [*enter, "nsenter", "--all", "--target", self.pid, "sh", "-ec", f"cd /shared\n{script}"]

    def run(self, script, check=True):
        return self.lab.run(self.inside(script), check=check)

    def close(self):
        self.lab.stop(self.process)
        until("its processes to end", lambda: "populated 0" in (self.cgroup / "cgroup.events").read_text())
        for group in sorted(self.cgroup.glob("**"), reverse=True):
            group.rmdir()
