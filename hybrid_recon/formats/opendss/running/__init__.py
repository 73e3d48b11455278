"""Running a script in the OpenDSS engine, without its side effects."""
