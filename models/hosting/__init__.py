"""The proof that no configuration can host more than some amount."""
