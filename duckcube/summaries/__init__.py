"""The kinds of summary that a part is made of, behind one interface. `kinds` lists them."""
