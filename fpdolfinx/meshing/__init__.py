"""From switching curves, through Gmsh, to a conforming mesh in scaled coordinates."""
