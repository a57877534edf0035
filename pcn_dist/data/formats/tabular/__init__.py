"""Readers of tables with a row for each sample: CSV text, Parquet and Arrow.

The `csv_` and `arrow_` modules each turn their format into a `table_parts.Table`. `tables.read_tables` then makes
inputs and labels of it, by the rules in the `table_` modules, which hold for every format.
"""
