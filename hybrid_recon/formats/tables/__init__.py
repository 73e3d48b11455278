"""Networks as tables, in our own layout or as people type them."""
