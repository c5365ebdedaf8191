// The unit square with two rectangles whose edges the mesh follows.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1 / 8, 1 / 4, 0, 1 / 4, 1 / 2};
Rectangle(3) = {5 / 8, 1 / 4, 0, 1 / 4, 1 / 2};
Rectangle(4) = {3 / 8, 1 / 4, 0, 1 / 4, 1 / 2};
BooleanFragments{Surface{1, 2, 3, 4}; Delete;}{}
rest() = Surface{:};
rest() -= {2, 3};
Physical Surface("supply") = {2};
Physical Surface("demand") = {3};
Physical Surface("rest") = rest();
Mesh.MeshSizeMax = 1 / 16;
