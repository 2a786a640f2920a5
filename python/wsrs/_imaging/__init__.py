"""The one path from files to images: selection, reader, weights, partition, imager, products."""
