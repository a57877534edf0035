"""The Python interface. It checks and converts arguments, and leaves the work to the packages below.

The public names are in `building` (making a network), `trainer` (your own loop), `batches` (`infer` and `learn`) and
`runs` (`train` and `load`). What they return is in `settled_state` and `trained_model`.
"""
