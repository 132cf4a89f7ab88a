"""`python -m deki_dist` is the `deki` command."""

from deki_dist.cli.main import main

main()
