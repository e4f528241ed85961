"""A velocity at the centres of superpixels, interpolated by radial basis functions.

`collocation` has the states there too, as in sections 5 and 6.2 of the paper. `restriction` keeps them on the pixels.
"""
