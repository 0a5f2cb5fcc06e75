"""Every compiled loop. Each takes and fills plain arrays, and knows nothing of models."""
