"""Runs p4c on a user's source, and keeps the newest builds so that an unchanged program is compiled only once."""

import atexit
import contextlib
import functools
import hashlib
import logging
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from topo.errors import HitlessError, InputError

log = logging.getLogger(__name__)

P4C = "p4c-bm2-ss"
KEPT_BUILDS = 32
WARNINGS = "warnings.txt"  # kept with a build, since they may explain on any later day why the program misbehaves
_P4_14 = re.compile(r"^\s*(header_type\s+\w+|parser\s+start|control\s+ingress)\s*\{", re.MULTILINE)


def shipped(folder: str) -> Path:
    """build/ and p4src/ lie inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return (package if (package / folder).is_dir() else package.parent) / folder


def build_of(source: Path) -> Path:
    """p4c's JSON for `source`."""
    _digest(source)  # p4c's own words for a missing file are obscure
    compiler = shutil.which(P4C)
    if (build := _prebuilt(source)) and (compiler is None or is_sealed(build)):
        return build
    if compiler is None:
        raise HitlessError(
            f"{source} needs compiling, but {P4C} is not on PATH; install p4c from https://github.com/p4lang/p4c, "
            "or give the JSON that it made elsewhere"
        )
    text = _p4c(source, "-E")  # covers every included file; p4c ends with 1 even when this goes well
    inputs = f"{source.name} {compiler} {os.stat(compiler).st_mtime} {text.stdout} {text.stderr}"
    cache = _cache()
    folder = cache / hashlib.sha256(inputs.encode()).hexdigest()[:32]
    build = folder / f"{source.stem}.json"
    if not build.is_file():
        with tempfile.TemporaryDirectory(dir=cache) as draft:
            _, said = compile_p4(source, Path(draft, "build"))
            Path(draft, "build", WARNINGS).write_text(said)
            with contextlib.suppress(OSError):  # another process has just built the same
                Path(draft, "build").rename(folder)
    with contextlib.suppress(OSError):
        _warn_once(source, (folder / WARNINGS).read_text())
    with contextlib.suppress(OSError):
        folder.touch()
        for old in sorted(cache.iterdir(), key=os.path.getmtime)[:-KEPT_BUILDS]:
            shutil.rmtree(old)
    return build


def can_compile(source: Path) -> bool:
    return bool(shutil.which(P4C) or _prebuilt(source))


@functools.cache
def _warn_once(source: Path, said: str) -> None:
    if said:
        log.warning("p4c says of %s:\n%s", source, said)


def compile_p4(source: Path, folder: Path) -> tuple[Path, str]:
    """Writes the JSON, the P4Info and the source's digest into `folder`. Returns the JSON, and p4c's warnings."""
    folder.mkdir(parents=True, exist_ok=True)
    build = folder.absolute() / f"{source.stem}.json"
    result = _p4c(source, "-o", str(build), "--p4runtime-files", str(build.with_suffix(".p4info.txtpb")))
    if result.returncode:
        said = result.stderr.rstrip() or f"it ended with {result.returncode}"
        raise InputError(f"p4c refuses {source}:\n{said}{_hint(source)}")
    if not build.is_file():
        raise InputError(f"p4c made no program of {source}; it needs a `main`, or #include <hitless/main.p4>")
    build.with_suffix(".sha256").write_text(f"{_digest(source)}  {source.name}\n")
    return build, result.stderr.strip()


def _hint(source: Path) -> str:
    if not _P4_14.search(_p4c(source, "-E").stdout):
        return ""
    build = f"{P4C} --std p4-14 --p4runtime-files {source.stem}.p4info.txtpb -o {source.stem}.json {source.name}"
    return f"\nThis looks like P4-14, and Hitless compiles P4-16. Run `{build}`, and give --pipeline {source.stem}.json"


def seal(build: Path) -> None:
    """For a source that includes only Hitless's files: until they change, its build is used even where p4c is."""
    with build.with_suffix(".sha256").open("a") as digests:
        digests.write(_seal_of(build))


def is_sealed(build: Path) -> bool:
    with contextlib.suppress(OSError):
        return build.with_suffix(".sha256").read_text().endswith(_seal_of(build))
    return False


def _seal_of(build: Path) -> str:
    files = [*sorted(shipped("p4src").rglob("*.p4")), build, build.with_suffix(".p4info.txtpb")]
    return f"{hashlib.sha256(b''.join(file.read_bytes() for file in files)).hexdigest()}  p4src and this build\n"


def _p4c(source: Path, *options: str) -> subprocess.CompletedProcess[str]:
    """Runs in the source's folder, because p4c writes the path that it is given into its output."""
    command = [P4C, "-I", str(shipped("p4src")), *options, f"./{source.name}"]
    try:
        return subprocess.run(command, cwd=source.parent, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise HitlessError(f"cannot run {P4C}: {error.strerror}") from None


def _digest(source: Path) -> str:
    try:
        return hashlib.sha256(source.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def _prebuilt(source: Path) -> Path | None:
    """Without p4c, a build that came with the source will do until the source is changed."""
    build = source.parent / "build" / f"{source.stem}.json"
    with contextlib.suppress(OSError, UnicodeError):
        if build.with_suffix(".sha256").read_text().split()[:1] == [_digest(source)]:
            return build
    return None


def _cache() -> Path:
    with contextlib.suppress(OSError, RuntimeError):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hitless" / "builds"
        # Under `sudo -E`, root must not leave folders of its own in the user's home.
        if next(folder for folder in (cache, *cache.parents) if folder.exists()).stat().st_uid == os.geteuid():
            cache.mkdir(parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                return cache
    scratch = tempfile.mkdtemp(prefix="hitless-p4c-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    return Path(scratch)
