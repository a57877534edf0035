"""`model.pretrained`: models of Hugging Face's transformers and of timm, with the way that their inputs are prepared.

Both libraries are optional, so each is imported only where it is needed.
"""
