#!/usr/bin/env bash
# Sets up Ipopt for SolverFactory("cyipopt") on Debian or Ubuntu.
# Usage: scripts/install-ipopt.sh [PYTHON], where PYTHON is your virtual environment's.
set -euo pipefail
python=${1:-python3}
as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)

"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
  coinor-libipopt-dev libamplsolver-dev liblapack-dev libblas-dev python3-dev pkg-config cmake make g++
"$python" -m pip install --quiet cyipopt packaging setuptools scipy pyomo

# Pyomo's wheel lacks PyNumero's ASL library, through which it talks to cyipopt.
"$python" -m pyomo.contrib.pynumero.build \
  -DASL_INCLUDE_DIR=/usr/include/ampl-netlib-solvers \
  -DASL_LIBRARY="/usr/lib/$(gcc -print-multiarch)/libamplsolver.so"

"$python" - <<'PYTHON'
import pyomo.environ as pyo

m = pyo.ConcreteModel()
m.x = pyo.Var()
m.distance = pyo.Objective(expr=(m.x - 1) ** 2)
pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m))
print("Ipopt works.")
PYTHON
