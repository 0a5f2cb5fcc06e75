"""From partitions to a frozen design and collapsed chunks."""
