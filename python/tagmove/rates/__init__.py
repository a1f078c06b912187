"""From a user's `Rate` to a design. Nothing here knows a model or its data.

``models/profiles.py`` lays the data out as `Situations`, and gets a `RateDesign`. From that, ``parameters`` gives the
Stan arrays and parameter vectors, and ``values`` reads, labels and evaluates sets of rates.

    place      a state or region. Every situation is met in every place.
    situation  one kind of animal in one step
    cell       an element of the rate as results show it
    context    a distinct cell, design row and duration: the unit in which the rate is computed
"""
