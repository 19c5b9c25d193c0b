SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 4};
Rectangle(2) = {1, 1, 0, 1, 1};
Transfinite Curve{:} = 2;
// gmsh -1 uncut-curves.geo
