"""Linear programmes on HiGHS, and bounds from them that hold despite rounding."""
