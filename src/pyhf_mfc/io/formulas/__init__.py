"""The formulae of columns that give a variable, a weight or a cut."""
