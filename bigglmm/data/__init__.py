"""From files or frames to encoded, collapsed chunks."""
