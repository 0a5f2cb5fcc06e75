"""Where tasks run and chunks are kept: threads or a cluster, within a memory limit."""
