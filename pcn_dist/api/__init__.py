"""The Python interface. It checks and converts arguments, and leaves the work to the packages below."""
