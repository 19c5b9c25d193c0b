"""The problem as the solver sees it, once the case file is read. Private, and free of MPI.

case.py              `Case`, with its bodies, materials, loads, supports and contacts
fields.py            data that vary in space and time: constants, formulas, callables, time series
formula.py           the parser and the evaluator of formulas
intervals.py         bounds on a formula, by interval arithmetic
momentum_balance.py  the bodies' rigid-body velocities, and the reactions of supports
"""
