"""The exact filter for one axis on a clock, by quadrature over the hidden state."""
