"""Numerical integration of ODEs: the schemes, step-size control, stiffness and sections."""
