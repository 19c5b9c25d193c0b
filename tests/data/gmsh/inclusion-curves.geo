SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 4};
Rectangle(2) = {1, 1, 0, 1, 1};
BooleanFragments{Surface{:}; Delete;}{}
Transfinite Curve{:} = 2;
Physical Surface("matrix") = {3}; Physical Surface("core") = {2};
Physical Curve("all") = Curve{:};
// gmsh -1 inclusion-curves.geo
