"""What the blocks share: base classes, tags, messages and PMT conversion."""
