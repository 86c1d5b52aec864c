"""The network: its data, its linear circuit, its islands and its flat start.

A balanced network is the simple case, and a three-phase feeder overrides it in three classes:

    Network     Feeder            the numbers, which JAX can trace
    Topology    FeederTopology    all that is fixed: names, connections, phases, grounding
    Circuit     FeederCircuit     each voltage and current as a linear form of the state
"""
