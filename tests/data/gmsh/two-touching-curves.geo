SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0, 1, 0, 1, 1};
Transfinite Curve{:} = 2; Transfinite Surface{:};
Physical Surface("lower") = {1}; Physical Surface("upper") = {2};
Physical Curve("rest") = {1, 2, 4, 6, 7, 8};
Physical Curve("lid") = {3}; Physical Curve("sole") = {5};
// gmsh -1 two-touching-curves.geo
