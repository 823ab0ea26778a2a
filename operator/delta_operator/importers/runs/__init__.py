"""From the output of a real run, a log or profiler traces, to a measured profile."""
