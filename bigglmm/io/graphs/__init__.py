"""From any form of neighbours to one checked graph."""
