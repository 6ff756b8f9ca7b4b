"""lmfit and iminuit as this package needs them. Only here are their private names used."""
