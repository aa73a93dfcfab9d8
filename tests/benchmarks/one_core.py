"""For the benchmarks that give processor time, in which a helper's would be missing."""

import greybox_suite as gb


def cycled(model, data, **options):
    with gb.parallel(1):
        return gb.ModelCycle(model, data, **options).run()
