"""Count false alarms on clean problems, and how often one datum that is out of reach is named."""

import argparse

from benchmarks.ground.reach.attempts import attempt
from benchmarks.ground.reach.cases import FAMILIES
from benchmarks.markdown import table

COLUMNS = ("false alarm", "far above", "negative", "another named")


def shares(records: list[dict[str, bool]]) -> list[str]:
    columns = ([record[key] for record in records if key in record] for key in COLUMNS)
    return [f"{sum(column) / len(column):.1%}" if column else "" for column in columns]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.reach", description=__doc__)
    parser.add_argument("--seeds", type=int, default=102, help="of each family (default: 102)")
    parser.add_argument("--first", type=int, default=1000, help="the first seed. Lower ones are for tuning")
    parser.add_argument("--draws", type=int, nargs="+", default=[10, 20, 50, 200])
    options = parser.parse_args()
    seeds, rows = range(options.first, options.first + options.seeds), []
    for draws in options.draws:
        found = {family: [attempt(family, seed, draws) for seed in seeds] for family in FAMILIES}
        found["all"] = [record for records in found.values() for record in records]
        rows += [[draws, family, len(records), *shares(records)] for family, records in found.items()]
    print(table(["draws", "family", "problems", *COLUMNS], rows))


if __name__ == "__main__":
    main()
