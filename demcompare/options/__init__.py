"""Every option, defined once: the same field is a flag, a job file's key and a Python argument."""
