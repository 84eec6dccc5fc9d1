"""Functions that are known in closed form: poles, bands and the Hubbard atom."""
