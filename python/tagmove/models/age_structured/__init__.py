"""The age-structured tag-return model of Bi, Zhou & Jiao (2020)."""
