"""From files to images. Data flows one way: options, selection, blocks, weights, plan, image."""
