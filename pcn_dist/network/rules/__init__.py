"""The equations of inference and learning, as functions of a circuit and a state."""
