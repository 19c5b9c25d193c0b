"""The boundary element method: dofs, loads, the operators V, K and W, and their history sum."""
