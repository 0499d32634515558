"""The benchmark and the demo. docs/benchmarks.md gives the method."""
