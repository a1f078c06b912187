"""The spatial Brownie model with instantaneous rates."""
