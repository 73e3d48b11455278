"""MATPOWER cases, and the little of MATLAB that data files use."""
