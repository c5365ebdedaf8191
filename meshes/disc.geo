// The unit disc, with the circles r = 1/3 and r = 2/3 as edges of the mesh.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1 / 3};
Disk(2) = {0, 0, 0, 2 / 3};
Disk(3) = {0, 0, 0, 1};
BooleanFragments{Surface{1, 2, 3}; Delete;}{}
core() = Surface In BoundingBox{-0.34, -0.34, -1, 0.34, 0.34, 1};
middle() = Surface In BoundingBox{-0.67, -0.67, -1, 0.67, 0.67, 1};
rim() = Surface{:};
rim() -= middle();
middle() -= core();
Physical Surface("core") = core();
Physical Surface("middle") = middle();
Physical Surface("rim") = rim();
Physical Curve("edge") = Abs(CombinedBoundary{Surface{:};});
Mesh.MeshSizeMax = 0.1;
