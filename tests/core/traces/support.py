from microfuge.core.traces import Field


def keys(trace):
    return [trace.keys[row].decode() for row in range(trace.rows)]


def seconds(trace):
    times = trace.values[Field.TIME]
    return [(each - min(times)) / 1e9 for each in times]
