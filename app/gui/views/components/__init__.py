"""The components' cards and their parameter maps."""
