"""Each field's standard models and a small neural point process, against ours."""
