"""The textbook model, which users can take, extend and export."""
