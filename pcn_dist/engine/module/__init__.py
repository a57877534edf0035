"""Any PyTorch model as a network: forward hooks put latents at the outputs of chosen modules."""
