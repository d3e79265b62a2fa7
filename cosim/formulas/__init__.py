"""Users' formulas: their syntax, their names, and the machine code that is made of them."""
