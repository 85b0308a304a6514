"""What the samplers make use of in a model's structure: its coordinates, the variables to sum out, and its levels.

``flat_model`` lays a model out as log densities of one vector, and is the place to start reading.
"""
