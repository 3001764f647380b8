"""One method a file. Each has `choose(problem, settings) -> Routing`."""
