"""Builds Ringway with a profile of its own work, which lets the compiler lay the hot path out together."""

import os
import shutil
import subprocess
from pathlib import Path

from lab import VoidRunError
from proxies import ROOT
from training import train

TARGET = ROOT / "target/guided"


def rustc(*flags: str) -> str:
    return subprocess.run(["rustc", *flags], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def find_profdata() -> str:
    """It has to be of the same LLVM as rustc."""
    version = rustc("-vV").split("LLVM version: ")[1].split(".")[0]
    own = Path(rustc("--print", "target-libdir")).with_name("bin") / "llvm-profdata"
    if found := shutil.which(own) or shutil.which(f"llvm-profdata-{version}"):
        return found
    raise VoidRunError(f"llvm-profdata is missing: run `rustup component add llvm-tools`, or install llvm-{version}")


def compile_with(flag: str) -> Path:
    # Naming the target keeps the flag off build scripts and macros.
    host = rustc("--print", "host-tuple")
    command = ["cargo", "build", "--release", "--locked", "--target", host, "--target-dir", str(TARGET)]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"CARGO_ENCODED_RUSTFLAGS": flag}, check=True)
    return TARGET / host / "release/ringway"


def build() -> Path:
    profdata, counts, profile = find_profdata(), TARGET / "counts", TARGET / "ringway.profdata"
    shutil.rmtree(counts, ignore_errors=True)
    train(compile_with(f"-Cprofile-generate={counts}"))
    subprocess.run([profdata, "merge", "-o", profile, counts], check=True)
    return Path(shutil.copy(compile_with(f"-Cprofile-use={profile}"), TARGET))
