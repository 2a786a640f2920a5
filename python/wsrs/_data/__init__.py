"""From files to weighted samples: selection, reader, stores and weights."""
