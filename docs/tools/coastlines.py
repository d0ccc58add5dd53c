"""Make dagrad/plot/coastlines.npz from Natural Earth's 1:50m shapefiles, which are public domain.

python -m docs.tools.coastlines FOLDER     (it needs pyshp, and ne_50m_coastline and ne_50m_lakes)
"""

import sys
from pathlib import Path

import numpy as np
import shapefile

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lakes = shapefile.Reader(folder / "ne_50m_lakes").shapeRecords()
    shapes = [*shapefile.Reader(folder / "ne_50m_coastline").shapes()]
    shapes += [lake.shape for lake in lakes if lake.record["scalerank"] == 0]
    lines = [line for each in shapes for line in np.split(np.array(each.points), each.parts[1:])]
    hundredths = np.round(100 * np.vstack(lines)).astype(np.int32)
    np.savez_compressed(
        Path(__file__).parents[2] / "dagrad" / "plot" / "coastlines.npz",
        steps=np.diff(hundredths, axis=0, prepend=0).T.astype(np.int32),
        starts=np.cumsum([len(line) for line in lines[:-1]]),
    )
