// The part x, y >= 0 of the unit sphere, with a band from 30 to 60 degrees north and one south.
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0};
For k In {0:6}
  Point(2 + k) = {Sin(k * Pi / 6), 0, Cos(k * Pi / 6)};
EndFor
For k In {0:5}
  Circle(1 + k) = {2 + k, 1, 3 + k};
EndFor
Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} {Curve{1:6};}
Coherence;
Physical Surface("north") = {2};
Physical Surface("south") = {5};
Physical Surface("rest") = {1, 3, 4, 6};
Mesh.MeshSizeMax = 0.12;
