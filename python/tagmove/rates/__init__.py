"""From a user's `Rate` to a design, for any model.

A model describes each of its rates by a `RateSpec`, and learns from `StatedRate` which variables the user's
`Rate` needs. It lays those out as `Situations`, and gets a `RateDesign`. From that, ``parameters`` gives the Stan
arrays and parameter vectors, and ``values`` reads, labels and evaluates sets of rates.

    place      a state or region. Every situation is met in every place.
    situation  an element of the model's own array, such as a kind of animal in one step
    cell       an element of the rate as results show it
    context    a distinct cell, design row and duration: the unit in which the rate is computed
"""
