"""The data's holder releases the patient counts once, and hands analyst.py only the release.

Run it again and it writes the same file: the ledger remembers the name, and charges nothing.
"""

import argparse

import pyomo.environ as pyo
from analyst import build

from pyomo_private import PrivacyBudget, PrivacyError

PATIENTS = {"North": 312, "East": 187, "South": 254, "West": 96}  # Invented.


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", default="release.json", help="the file to write")
    parser.add_argument("--ledger", default="budget.db")
    parser.add_argument("--name", default="2027-03")
    args = parser.parse_args()

    m = build()
    m.patients.store_values(PATIENTS)
    transformation = pyo.TransformationFactory("core.private_rhs")
    try:
        m.privacy = PrivacyBudget(epsilon=4.0, delta=4e-6, ledger=args.ledger)
        release = transformation.apply_to(m, epsilon=1.0, delta=1e-6, name=args.name)
        release.save(args.release)
    except PrivacyError as error:
        raise SystemExit(error) from None
    print(release, m.privacy, f"Wrote {args.release}.", sep="\n\n")


if __name__ == "__main__":
    main()
