"""A learned step: a network proposes a better image, and withheld data say how far to follow it.

`proposal` has what a network sees and gives, `trust` the verdict of the data, and `network` the built-in one.
"""
