"""`pcn-dist doctor`: checks whether this machine, or this allocation of a cluster, can train."""
