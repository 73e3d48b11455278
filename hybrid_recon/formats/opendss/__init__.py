"""OpenDSS scripts. The engine compiles them, and gives each element's admittances."""
