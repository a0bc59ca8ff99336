"""Point processes: how intervals join into a recording, its likelihood and its simulation."""
