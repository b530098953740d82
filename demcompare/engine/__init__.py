"""Graph, cluster, progress and resume: the one place that schedules work."""
