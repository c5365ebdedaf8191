// The ring between the radii 0.8 and 1.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.8};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
