"""For `make build`: compiles each named program into build/ beside it, so that it runs at once, and without p4c."""

import sys
from pathlib import Path

from controller.p4rt.compiler import compile_p4, seal
from controller.p4rt.program import Program

for source in map(Path, sys.argv[1:]):
    build, warnings = compile_p4(source, source.parent / "build")
    if warnings:
        print(warnings, file=sys.stderr)
    build.write_bytes(Program(build).with_sources)  # half the size, and with no path of this machine
    seal(build)
