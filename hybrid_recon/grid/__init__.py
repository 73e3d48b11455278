"""The network, its checks and topology, the AC power flows, and the evaluator."""
