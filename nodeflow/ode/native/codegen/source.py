"""A graph as the C++ functions that `cpp/field.h` declares.

A buffer that does not depend on the time or the state is computed once for each solve, and kept in `fixed`.
One that a derivative needs is kept on its evaluation's `tape`. The rest go on the stack if they are small,
and otherwise in `scratch`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nodeflow.ode.native.codegen.graph import Buffer, Graph, Statement, Value, buffer_of, c_type
from nodeflow.ode.native.codegen.loops import lines_of
from nodeflow.ode.native.refusal import Refusal

_LARGEST_ON_STACK = 256  # bytes
_MOST_LINES = 8000  # a compiler takes about a second for 1,500
_ALIGNMENT = 64


@dataclass
class Routine:
    """One C++ function. Each mapping goes from the name of a pointer parameter to the value behind it."""

    inputs: Mapping[str, Value]
    results: Mapping[str, Value] = field(default_factory=dict)
    sums: Mapping[str, Value] = field(default_factory=dict)  # results that are added to what is there


class Source(NamedTuple):
    text: str
    constants: bytes  # what `prepare` takes first, before the captured tensors


class _Arena:
    def __init__(self, name: str) -> None:
        self.name, self.size = name, 0

    def take(self, buffer: Buffer) -> str:
        alignment = _ALIGNMENT if buffer.nbytes >= _ALIGNMENT else 8
        start = self.size + -self.size % alignment
        self.size = start + buffer.nbytes
        return f"{self.name} + {start}"


class SourceWriter:
    """`routines` must include `evaluate`, because the other functions read the tape that it writes."""

    def __init__(self, graph: Graph, captured: Sequence[Value], routines: Mapping[str, Routine]) -> None:
        self._graph = graph
        self._captured = {_buffer(x): i for i, x in enumerate(captured, 1) if x.at.size}
        self._pointers = {_buffer(x): name for r in routines.values() for name, x in r.inputs.items()}
        self._varying = set(self._pointers)
        ends = {name: self._add_results(routine) for name, routine in routines.items()}
        for statement in graph.statements:
            if not self._varying.isdisjoint(statement.sources):
                self._varying.add(statement.target)

        fixed = {statement.target for statement in graph.statements} - self._varying
        self._bodies = {"evaluate": self._needed(ends.pop("evaluate"), known=fixed)}
        self._given = {_buffer(x) for x in routines["evaluate"].inputs.values()}
        evaluated = self._given | {statement.target for statement in self._bodies["evaluate"]}
        self._bodies |= {name: self._needed(end, known=fixed | evaluated) for name, end in ends.items()}
        self._taped = evaluated & self._read(s for name in ends for s in self._bodies[name])
        all_read = self._read(s for body in self._bodies.values() for s in body)
        self._preparation = self._needed(fixed & all_read, known=set())

        self._fixed, self._tape, self._scratch_bytes = _Arena("fixed"), _Arena("tape"), 0
        self._locations: dict[int, str] = {}

    def source(self) -> Source:
        graph, bodies = self._graph, {"prepare": self._preparation, **self._bodies}
        tables: dict[str, list[int]] = {name: [] for name in bodies}
        lines = {
            name: [x for s in body for x in lines_of(s, graph, tables[name])] for name, body in bodies.items()
        }
        if sum(map(len, lines.values())) > _MOST_LINES:
            raise Refusal("it has too many operations to compile quickly")
        used = {
            name: self._read(body) | {s.target for s in body} | {*tables[name]}
            for name, body in bodies.items()
        }
        used["evaluate"] |= self._taped
        everything = sorted(set().union(*used.values()) - {0})

        constants = bytearray()
        for i in everything:
            if (constant := graph.buffers[i].constant) is not None:
                self._locations[i] = self._fixed.take(graph.buffers[i])
                constants += bytes(self._fixed.size - len(constant) - len(constants)) + constant
        copies = [f"__builtin_memcpy(fixed, tensors[0], {len(constants)});"]
        for i in everything:
            if i in self._taped:
                self._locations[i] = self._tape.take(graph.buffers[i])
            elif i not in self._varying and i not in self._locations:
                self._locations[i] = self._fixed.take(graph.buffers[i])
            if i in self._captured:
                copies.append(self._copy_in(i, f"tensors[{self._captured[i]}]"))
        lines["prepare"][:0] = copies
        for i in sorted(self._given & self._taped):
            lines["evaluate"].insert(0, self._copy_in(i, self._pointers[i]))

        functions = [self._function(name, bodies[name], used[name] - {0}, lines[name]) for name in bodies]
        reads_time = any(self._pointers.get(i) == "t" for i in used["evaluate"])
        sizes = f"{self._fixed.size}, {self._tape.size}, {self._scratch_bytes}, {reads_time:d}"
        members = "".join(f"field.{name} = {name}; " for name in bodies)
        functions.append(f"static Field described() {{ Field field{{{sizes}}}; {members}return field; }}")
        parts = ['#include "kernels.h"', *functions, "EXPORTED const Field field = described();\n"]
        return Source("\n\n".join(parts), bytes(constants))

    def _copy_in(self, buffer: int, source: str) -> str:
        return f"__builtin_memcpy({self._locations[buffer]}, {source}, {self._graph.buffers[buffer].nbytes});"

    def _add_results(self, routine: Routine) -> set[int]:
        """Add the statements that write the results, and return their targets."""
        targets = set()
        for operator, results in (("=", routine.results), ("+=", routine.sums)):
            for pointer, value in results.items():
                if value.at.size:
                    place = self._graph.buffer(value.dtype, value.at.shape)
                    self._graph.add(f"{{0}} {operator} {{1}};", [place.at, value.at], work=1)
                    self._pointers[_buffer(place)] = pointer
                    targets.add(_buffer(place))
        self._varying |= targets
        return targets

    def _needed(self, targets: set[int], known: set[int]) -> list[Statement]:
        """The statements that are needed to compute `targets` from the `known` buffers."""
        wanted, body = set(targets), []
        for statement in reversed(self._graph.statements):
            if statement.target in wanted:
                body.append(statement)
                wanted.update(i for i in statement.sources if i not in known)
        return body[::-1]

    def _read(self, statements: Iterable[Statement]) -> set[int]:
        return {i for statement in statements for i in statement.sources}

    def _function(self, name: str, body: list[Statement], used: set[int], lines: list[str]) -> str:
        locations = self._pointers | self._locations
        large = {i for i in used - locations.keys() if self._graph.buffers[i].nbytes > _LARGEST_ON_STACK}
        locations |= self._share_scratch(body, large)
        declarations = []
        for i in sorted(used):
            buffer = self._graph.buffers[i]
            kind = c_type(buffer.dtype)
            if i in locations:
                declarations.append(f"{kind}* b{i} = ({kind}*)({locations[i]});")
            else:
                declarations.append(f"{kind} b{i}[{buffer.size}];")
        return "\n    ".join([f"static {name.upper()}({name}) {{", *declarations, *lines]) + "\n}"

    def _share_scratch(self, body: list[Statement], buffers: set[int]) -> dict[int, str]:
        """Let each buffer reuse the memory of one that is no longer read, so that the work stays in cache."""
        arena, locations = _Arena("scratch"), {}
        free: dict[Buffer, list[str]] = defaultdict(list)
        last_reader = {i: statement for statement in body for i in statement.sources}
        for statement in body:
            if (i := statement.target) in buffers and i not in locations:
                buffer = self._graph.buffers[i]
                locations[i] = free[buffer].pop() if free[buffer] else arena.take(buffer)
            for i in statement.sources:
                if i in buffers and last_reader[i] is statement:
                    free[self._graph.buffers[i]].append(locations[i])
        self._scratch_bytes = max(self._scratch_bytes, arena.size)
        return locations


def _buffer(value: Value) -> int:
    return int(buffer_of(value.at.flat[0]))
