"""The law of a swap rate under its annuity measure: quoted smiles and their wings."""
