// The unit sphere. The physical group keeps its surface and leaves out its inside.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Physical Surface("sphere") = {1};
