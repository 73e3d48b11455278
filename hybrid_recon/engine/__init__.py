"""The per-unit circuit, the compiled power flows, and the evaluator that every method calls."""
