"""Pictures of results.

A result describes itself as a list of `layers`, and a `view` projects those onto one to three
directions. `still` draws them with matplotlib, and `interactive` with plotly. `layers` and `view`
import neither library, so that a program which draws nothing does not load them.
"""
