"""The sections of the benchmark. Each records rows of results under its own name."""
