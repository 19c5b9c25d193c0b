"""V, K and W in 2D: their integrals over pairs of straight elements. Private.

kernels        the fundamental solution, integrated in time
forms          V, K and W as combinations of the kernels' integrals
kernel_tables  the kernels as piecewise polynomials in the distance r
quadrature     the quadrature points of a pair of elements, which follow the wave fronts
moments        from those points to the pair's moments in r
pairs          moments times tables give the integrals; the forms add them to a tile
late_lags      the kernels' slow approach to Kelvin's static solution, in a few terms
"""
