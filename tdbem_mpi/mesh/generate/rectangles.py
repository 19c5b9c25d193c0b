from tdbem_mpi.mesh.generate.flat_shapes import Rectangle as Rectangle  # ALIAS
from tdbem_mpi.mesh.generate.flat_shapes import absorbing_layer as surround  # noqa: F401  # ALIAS
from tdbem_mpi.mesh.generate.flat_shapes import box as box  # ALIAS
from tdbem_mpi.mesh.generate.flat_shapes import lattice as lattice  # ALIAS
from tdbem_mpi.mesh.generate.flat_shapes import lattice_triangles as lattice_triangles  # ALIAS
