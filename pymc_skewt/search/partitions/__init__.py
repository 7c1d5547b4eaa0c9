"""What the rows show before there is a model: their groups, and the shifts between samples."""
