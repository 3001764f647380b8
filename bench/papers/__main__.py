"""`python -m bench.papers`."""

from bench.papers.command import main
from bench.report import run

run(main)
