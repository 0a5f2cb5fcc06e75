"""Files and frames as typed partitions."""
