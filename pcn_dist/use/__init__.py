"""Using a trained run: predicting, generating, auditing and exporting."""
