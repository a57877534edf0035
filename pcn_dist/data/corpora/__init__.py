"""Text as people have it: plain files, tables of documents or of sentences, and files of ready-made tokens.

A *corpus* is all the text that `data.source` names. A *document* is a file of plain text, or a cell of a table's text
column. `files` finds a corpus's files. Then `documents`, `sentences`, `conversations` or `token_files` writes its
tokens into the cache. `pcn_dist.data.text` chooses among those, and opens what they wrote.
"""
