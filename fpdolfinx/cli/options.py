"""The options' names and help. Values stay text here, and are checked by the Python functions."""

from typing import Annotated, Any

import typer

MESH, PATHS, OUTPUT = "Mesh and error", "Simulation", "Output"


def _option(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar or None, help=text, rich_help_panel=panel, show_default=False)


Text = str | None
ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a shipped model's name.", show_default=False)
]
Set = Annotated[list[str] | None, _option("--set", "NAME=EXPR", "Replace a parameter. Repeatable.")]
Expect = Annotated[
    list[str] | None,
    _option("--expect", "EXPR", "Also report this expectation, or a condition's probability. Repeatable."),
]
Out = Annotated[Text, _option("--out", "DIR", "Where files go: results/MODEL-COMMAND unless given.", OUTPUT)]
Json = Annotated[bool, _option("--json", "", "Print one JSON object in place of the table.", OUTPUT)]

Tol = Annotated[Text, _option("--tol", "X", "The error to reach.", MESH)]
Interface = Annotated[
    Text, _option("--interface", "ito|continuous", "The condition on switching curves: ito unless given.", MESH)
]
PaperGrid = Annotated[
    bool, _option("--paper-grid", "", "Use the paper's own box, triangles and interface condition.", MESH)
]
MeshFile = Annotated[Text, _option("--mesh", "FILE", "Use this Gmsh mesh.", MESH)]
Refine = Annotated[Text, _option("--refine", "N", "Fix the mesh at N uniform refinements of the first.", MESH)]
Degree = Annotated[Text, _option("--degree", "P", "Fix the elements' degree, from 1 to 8.", MESH)]
MaxDofs = Annotated[Text, _option("--max-dofs", "N", "Stop refining at this many unknowns.", MESH)]

Start = Annotated[Text, _option("--start", "X,Y", "The starting point: the one nearest the origin unless given.")]
Spread = Annotated[Text, _option("--spread", "SX,SY", "Standard deviations of a Gaussian round the start.")]
StartMode = Annotated[Text, _option("--start-mode", "NAME", "The mode to start in: the first unless given.")]
Times = Annotated[Text, _option("--times", "T1,T2,...", "Increasing times to report at.")]
Paths = Annotated[Text, _option("--paths", "N", "The number of paths.", PATHS)]
Duration = Annotated[Text, _option("--duration", "T", "The length of each path, burn-in included.", PATHS)]
BurnIn = Annotated[Text, _option("--burn-in", "T", "The time to leave out at the start.", PATHS)]
Step = Annotated[Text, _option("--dt", "DT", "The time step.", PATHS)]
Seed = Annotated[Text, _option("--seed", "N", "Fixes the random numbers: 0 unless given.", PATHS)]
Policy = Annotated[Text, _option("--policy", "DIR", "Run the policy that `control` saved here.")]

Verify = Annotated[bool, _option("--verify", "", "Also simulate, and show both answers.")]
Tail = Annotated[
    list[str] | None,
    _option(
        "--tail", "CONDITION", "Also report this probability, to a relative error however small it is. Repeatable."
    ),
]
DensityTol = Annotated[
    Text, _option("--density-tol", "X", "Also hold the integral of the density's absolute error under this.", MESH)
]
NeededTimes = Annotated[str, _option("--times", "T1,T2,...", "Increasing times to report at.")]
Scheme = Annotated[
    Text, _option("--scheme", "krylov|euler", "euler iterates the paper's Ψ; the default chooses its own steps.")
]
EulerStep = Annotated[Text, _option("--dt", "DT", "The step of --scheme euler.")]
Of = Annotated[Text, _option("--of", "EXPR", "The variable: the first coordinate unless given.")]
Frequencies = Annotated[
    Text, _option("--frequencies", "F1,F2,...", "In cycles per unit time: a useful range unless given.")
]
Lags = Annotated[Text, _option("--lags", "T1,T2,...", "Lags of the autocorrelation: a useful range unless given.")]
Lag = Annotated[str, _option("--lag", "T", "The time that one step of the chain takes.")]
States = Annotated[Text, _option("--states", "N", "The most states: 2000 in a plane and 200 on a line, unless given.")]
Vary = Annotated[str, _option("--vary", "NAME=VALUES", "The parameter, with FROM:TO:COUNT or a list.")]
Method = Annotated[
    Text, _option("--method", "stationary|simulate", "How each value is solved: stationary unless given.")
]
Until = Annotated[Text, _option("--until", "CONDITION", "What ends a path, besides the model's absorbing sides.")]
Levels = Annotated[Text, _option("--levels", "N", "The number of meshes: 4 unless given, or 3 on the paper's grid.")]
Discount = Annotated[Text, _option("--discount", "RATE", "Minimise the cost from --start, discounted at this rate.")]
Full = Annotated[bool, _option("--full", "", "Use the paper's sample sizes and time step.")]
