"""Fishing against natural mortality, from any mix of tags.

source    one data set, as tagged fish and the gaps that they were followed through
profile   fish of one source that meet the same rates in every step
gap       from a release or a sighting to the next thing noticed, or to the end
regime    a distinct step: a context for each hazard and region, a length, and the tags to be kept
node      a distinct run of steps from the start of a gap
visit     one step of the fish of one release
cell      an end that a gap can have: after some steps, with some observation, in some region
"""
