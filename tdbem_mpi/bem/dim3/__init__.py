"""V, K and W in 3D: their integrals over pairs of flat triangles. Private.

kernels        the fundamental solution, as functions of the distance r and the lag
forms          V, K and W as combinations of the kernels' integrals
kernel_tables  the kernels as polynomials in r
rules          Gauss rules on edges and triangles, and which one a pair needs
moments        the geometric factors of the forms, integrated against the powers of r
quadrature     the splitting of near pairs, and the coordinates of touching ones
tile_batch     where the entries of a pair go in the tiles
pairs          the loop over the pairs of a batch of tiles
cache          a hash table for use inside kernels
"""
