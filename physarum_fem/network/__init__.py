"""The network of tubes that a flux field holds."""
