"""The paper's M = 3 job in other libraries, one to a file.

Each has `run(readings, members, seed)`, which returns the posterior means of the seven coefficients. All take one
RK4 step a row, which is as accurate here as the one Dormand-Prince step that tvpfit's error control settles on.
"""
