"""Branch and cut on the model, and the certificate of each bound."""
