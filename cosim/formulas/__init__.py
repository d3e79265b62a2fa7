"""Users' formulas, from their text to machine code.

`syntax` parses a formula, and `scope` says what its names stand for. `lowering` turns it into a
`program` of operations on single numbers, which `lanes` and `machine` compile. `keys` has the types
of the fields that hold formulas, and `binding` is the way in, to check formulas and to run them.
"""
