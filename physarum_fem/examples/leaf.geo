// An ovate leaf of length one, with its stalk at the origin.
Point(1) = {0, 0, 0};
Point(2) = {0.16, -0.24, 0};
Point(3) = {0.42, -0.31, 0};
Point(4) = {0.72, -0.19, 0};
Point(5) = {0.9, -0.06, 0};
Point(6) = {1, 0, 0};
Point(7) = {0.9, 0.06, 0};
Point(8) = {0.72, 0.19, 0};
Point(9) = {0.42, 0.31, 0};
Point(10) = {0.16, 0.24, 0};
Spline(1) = {1:6};
Spline(2) = {6:10, 1};
Curve Loop(1) = {1, 2};
Plane Surface(1) = {1};
