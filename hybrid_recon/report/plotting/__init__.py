"""The Matplotlib plots, which `hybrid_recon.plots` offers."""
