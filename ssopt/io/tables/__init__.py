"""Tables as people save them: their text, cells, headers and units."""
