"""The equations of inference and learning in an explicit network, with no autograd between its nodes.

Rows are samples. For a dense prediction of a target from the source X:

    A = X Wᵀ + b          the preactivation
    E = target - f(A)     the error
    H = E * f'(A)         the signal
    energy = the sum, over all predictions, of |E|² / 2

Inference moves each latent along H W of the predictions that read it, less its own E. Learning moves W along Hᵀ X.

Each rule is a function of a `ClampedNetwork`, which says what is joined to what, and of an `InferenceState`, which
holds one batch's tensors. Begin with `term.py`, which has the equations above. `network_inference.py` then shows a
batch from start to finish, by gradient descent, and `inversion.py` by dynamic inversion.
"""
