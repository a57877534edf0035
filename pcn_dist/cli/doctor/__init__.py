"""`pcn-dist doctor`: whether this machine, or this allocation, can train."""
