"""The contact search: where a side touches another side or a rigid obstacle. Private.

The paper constrains the gap at the nodes of a side that faces a flat obstacle. Here the obstacle
may be curved, or another body with a mesh that does not match, and may touch between the nodes.
Gaps are measured to the true surface: a cubic arc or patch over each flat element, fitted to the
normals at its nodes.

    broad_phase  which of all pairs of sides are near each other
    driver       the search of one pair, and the two protocols that a geometry implements
    common       the tolerances and result types of both geometries
    surface_2d   one side as cubic arcs; closest-point projection; rigid obstacles between nodes
    pairing_2d   two sides: node-to-segment and arc-to-arc pairs, and mortar coupling
    patches_3d   cubic patches over triangles; closest-point projection; the 3D data types
    surface_3d   one side as such patches; rigid obstacles between nodes
    pairing_3d   two sides: node-to-face, face-to-face and edge-to-edge pairs
    mortar_3d    mortar coupling

Of two sides, the slave has a constraint at each of its contact points, and the master is the
surface on which they are projected. A sub-element constraint lies between the slave's nodes: where
curved surfaces come closest, where sharp edges cross, or at a corner of the master.
"""
