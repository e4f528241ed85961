"""The built-in step forms as compiled stencils, which need no mesh of the image and assemble no matrix.

On a uniform grid a built-in form gives every pixel one of nine stencils. Firedrake assembles them from the UFL on a
3 x 3 mesh, and the kernels here are compiled with those numbers in place.
"""
