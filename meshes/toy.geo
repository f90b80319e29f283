For i In {0:3}
  Point(i + 1) = {i, 0, 0};
EndFor
For i In {1:3}
  Line(i) = {i, i + 1};
EndFor
Transfinite Curve{:} = 2;
Physical Curve("A") = {1};
Physical Curve("B") = {2, 3};
