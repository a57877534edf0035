"""From files to normalised, augmented batches."""
