"""The network as nodes and edges, and questions about its shape."""
