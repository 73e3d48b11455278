"""The figures of docs/performance.md. Run `python -m benchmarks` in the project folder."""
