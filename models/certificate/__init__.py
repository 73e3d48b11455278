"""The proof that a certificate holds, in whole numbers."""
