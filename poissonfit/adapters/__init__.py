"""The lmfit and iminuit interfaces, and plots. Only here are private names of a host used."""
