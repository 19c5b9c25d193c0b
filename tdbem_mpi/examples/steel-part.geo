// A steel lug with a hole, in metres. Only its boundary needs a mesh:
//     gmsh -1 steel-part.geo -o steel-part.msh
h = 0.004;

Point(1) = {-0.03, 0, 0, h};
Point(2) = {0.03, 0, 0, h};
Point(3) = {0.03, 0.06, 0, h};
Point(4) = {0, 0.09, 0, h};
Point(5) = {-0.03, 0.06, 0, h};
Point(6) = {0, 0.06, 0, h};  // the centre of the crown and of the hole
Point(7) = {0.014, 0.06, 0, h};
Point(8) = {0, 0.074, 0, h};
Point(9) = {-0.014, 0.06, 0, h};
Point(10) = {0, 0.046, 0, h};

Line(1) = {1, 2};
Line(2) = {2, 3};
Circle(3) = {3, 6, 4};
Circle(4) = {4, 6, 5};
Line(5) = {5, 1};
Circle(6) = {7, 6, 8};
Circle(7) = {8, 6, 9};
Circle(8) = {9, 6, 10};
Circle(9) = {10, 6, 7};

Physical Curve("foot") = {1};
Physical Curve("flanks") = {2, 5};
Physical Curve("crown") = {3, 4};
Physical Curve("hole") = {6, 7, 8, 9};
