"""The compiled core. Nothing here checks its input: `simlib.engine` is the only caller."""
