"""The tables of a fit that need no rows. They are plain columns, so that writing them needs no pandas."""
