// A steel angle bracket with a pin hole, in metres. The case's h sets the size of the triangles.
SetFactory("OpenCASCADE");
length = 0.06; width = 0.036; height = 0.06; wall = 0.012; bore = 0.016;
pin = height - width / 2;  // the height of the hole's axis

Box(1) = {0, -width / 2, 0, length, width, wall};
Box(2) = {0, -width / 2, 0, wall, width, pin};
Cylinder(3) = {0, 0, pin, wall, 0, 0, width / 2};
Cylinder(4) = {0, 0, pin, wall, 0, 0, bore / 2};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
BooleanDifference(6) = {Volume{5}; Delete;}{Volume{4}; Delete;};
Mesh.MinimumCirclePoints = 10;

// A side is picked by a box around it, since the numbers of the faces change with the drawing.
e = 1e-4;
r = bore / 2 + e;
Physical Volume("bracket") = {6};
Physical Surface("foot") = Surface In BoundingBox{-e, -width, -e, length + e, width, e};
Physical Surface("back") = Surface In BoundingBox{-e, -width, -e, e, width, height + e};
Physical Surface("hole") = Surface In BoundingBox{-e, -r, pin - r, wall + e, r, pin + r};
