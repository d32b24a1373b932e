"""Sparse symmetric matrices that are known only by their products with vectors, as a Hessian is.

On the host, `pattern` finds which entries are not zero, `colouring` the few products that show them
all, and `elimination` the order in which to factorise. `cholesky` joins the last two into a record
of index arrays, with which compiled code measures, factorises and solves.
"""
