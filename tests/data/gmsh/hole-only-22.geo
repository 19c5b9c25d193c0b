SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.25;
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.25};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("hole") = Curve In BoundingBox{0.7, 0.2, -1, 1.3, 0.8, 1};
Mesh.MshFileVersion = 2.2;
// gmsh -1 hole-only-22.geo
