"""What is to be reconciled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.origins.terms import Origins
from geocov.engine.reconcile.sheets import sheets
from geocov.engine.shapes import POINT, POLYGON, Shapes, owners
from geocov.engine.space import Space
from geocov.engine.tables import firsts, flagged, members
from geocov.engine.vectors import cross


@dataclass(frozen=True)
class Features:
    """Only `held` makes others give way. What is `frozen` or `outside` merely does not move."""

    shapes: Shapes
    cov: Floats  # for each vertex
    origins: Origins
    origin_id: Ints  # for each vertex
    space: Space
    layer: Ints  # for each shape, from 0
    held: Bools  # for each shape
    generalization: Floats  # for each shape
    outside: Bools  # for each vertex: it is beyond the area of the work
    frozen: Bools  # for each shape: it is left as it is, such as an invalid one
    settled: Bools  # for each shape: it moves over four sd only towards what is held
    sheet: Ints  # for each part: the same for those that the input connects by shared edges
    worst_sd: float  # of any vertex; like `sheet` and `space`, it is that of the whole run

    @classmethod
    def of(
        cls, shapes: Shapes, cov: Floats, geographic: bool = False, origins: Origins | None = None
    ) -> "Features":
        """One layer, all free to move. Row i of `origins` is vertex i."""
        zero, free = np.zeros(len(shapes)), np.zeros(len(cov), bool)
        return cls(
            shapes=shapes,
            cov=cov,
            origins=Origins.independent(shapes.xy, cov) if origins is None else origins,
            origin_id=np.arange(len(cov)),
            space=Space(geographic),
            layer=zero.astype(np.int64),
            held=zero > 0,
            generalization=zero,
            outside=free,
            frozen=zero > 0,
            settled=zero > 0,
            sheet=np.arange(len(shapes.part_kind)),
            worst_sd=np.nan,
        )

    def take(self, chosen: Ints) -> "Features":
        shapes, rows = self.shapes.take(chosen)
        return replace(
            self,
            shapes=shapes,
            cov=self.cov.take(rows, axis=0),
            origin_id=self.origin_id[rows],
            layer=self.layer[chosen],
            held=self.held[chosen],
            generalization=self.generalization[chosen],
            outside=self.outside[rows],
            frozen=self.frozen[chosen],
            settled=self.settled[chosen],
            sheet=self.sheet[members(self.shapes.shape_start, chosen)[1]],
        )

    def as_whole(self) -> "Features":
        """With what holds for the whole run, unless they are known to be a part of one."""
        if self.space.largest:
            return self
        space = replace(self.space, largest=float(np.abs(self.shapes.xy).max()))
        worst_sd = float(np.sqrt(major_variance(self.cov).max()))
        return replace(self, space=space, sheet=sheets(self.shapes), worst_sd=worst_sd)

    @cached_property
    def path_part(self) -> Ints:
        return owners(self.shapes.part_start)

    @cached_property
    def closed(self) -> Bools:
        xy, start = self.shapes.xy, self.shapes.path_start
        closed: Bools = (xy[start[:-1]] == xy[start[1:] - 1]).all(axis=1)
        return closed

    @cached_property
    def distinct(self) -> Bools:
        """The vertices that do not repeat the one before."""
        return firsts(self.shapes.vertex_path, *self.shapes.xy.T)

    @cached_property
    def meshed(self) -> Bools:
        """The paths that enter the mesh: all but points and paths with no length or no inside."""
        shapes = self.shapes
        count = np.bincount(shapes.vertex_path, self.distinct)
        ring = shapes.path_kind == POLYGON
        sound = np.where(ring, self.closed & (count > 3), count > 1) & (shapes.path_kind != POINT)
        first = shapes.xy[shapes.path_start[shapes.vertex_path]]
        away = np.abs(shapes.xy - first).max(axis=1) > 4 * self.space.slack(shapes.xy)
        sound &= flagged(len(sound), shapes.vertex_path[away])
        broken = flagged(len(shapes.part_kind), self.path_part[~sound])
        return ~broken[self.path_part]

    @cached_property
    def flipped(self) -> Bools:
        """The paths that the mesh holds in reverse."""
        shapes = self.shapes
        first, last = shapes.xy[shapes.path_start[:-1]], shapes.xy[shapes.path_start[1:] - 1]
        local, step = shapes.xy - first[shapes.vertex_path], shapes.segments
        area = np.bincount(shapes.vertex_path[step], cross(local[step], local[step + 1]), len(last))
        east, north = (last - first).T
        backward = (east < 0) | ((east == 0) & (north < 0))
        return np.where(self.closed, (area < 0) != shapes.path_is_hole, backward)
