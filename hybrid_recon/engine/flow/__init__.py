"""The AC power flows, and what is read from them."""
