"""What turns a gradient into a change of the weights. Nothing here knows of networks, latents or ranks."""
