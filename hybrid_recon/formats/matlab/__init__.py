"""MATLAB scripts and .mat files, which hold MATPOWER cases and plain matrices."""
