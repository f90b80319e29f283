from fpdolfinx.cli import main

main()
