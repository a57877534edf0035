"""Readers of data. Each turns one way of storing samples into `SourceData`.

`recognition.read_path` picks the reader for a file or folder, and `python_objects.read` takes data from Python. Most
readers are given a `Reading`. It holds the `data` config and a scratch folder for temporary files, and it collects the
notes and warnings that tell the user what was guessed or left out.
"""
