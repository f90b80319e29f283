// A box for the model two-springs, with its switching line x = 0 embedded.
size = 1.0;
Point(1) = {-5, -5, 0, size};
Point(2) = {0, -5, 0, size};
Point(3) = {3, -5, 0, size};
Point(4) = {3, 5, 0, size};
Point(5) = {0, 5, 0, size};
Point(6) = {-5, 5, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Curve{7} In Surface{1};
Physical Surface("all") = {1};
Physical Curve("switch") = {7};
