"""The methods for stiff problems."""

from dataclasses import dataclass, replace
from functools import cached_property

from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.tableau import Tableau

Row = tuple[float, ...]

# On a non-stiff problem, the step size times the fastest rate stays under 20 * tolerance ** (1 / order).
_BEYOND_SMOOTH = 50.0
# The fractions of a step at which the error of rodas5p's interpolant is largest in a fast mode.
_DEFECT_TIMES = (0.45, 0.85)


@dataclass(frozen=True)
class RosenbrockTableau:
    """A Rosenbrock method, after Hairer and Wanner, Solving Ordinary Differential Equations II, IV.7.

    With the Jacobian J and df/dt at the step's start, and sums over the earlier stages, each stage solves

        (I - gamma h J) k[i] = gamma (f(t + times[i] h, z + h sum(a[i] k)) + sum(c[i] k) + d[i] h df/dt).

    The stages k are then used as a Runge-Kutta method's are: the step ends at z + h sum(b k).

    Args:
        error_order: The power of the step size with which the error estimate shrinks.
        bulges: Row p weights the stages in the term theta ** (p + 1) * (1 - theta), by which the solution
            within a step differs from a straight line.
        error_constant: For z' = lambda z, a step's relative error is below this times |h lambda| to the power
            `error_order`, as far as |h lambda| = 1.3.
    """

    name: str
    order: int
    error_order: int
    gamma: float
    a: tuple[Row, ...]
    c: tuple[Row, ...]
    d: Row
    times: Row
    b: Row
    b_embedded: Row
    bulges: tuple[Row, ...]
    error_constant: float

    error_underestimate = 1.0  # as for a `Tableau`

    @cached_property
    def interpolant(self) -> Interpolant:
        """The solution between the ends of a step."""
        gains, losses = [*self.bulges, [0.0] * len(self.b)], [[-b for b in self.b], *self.bulges]
        rows = zip(gains, losses, strict=True)
        return Interpolant([[x - y for x, y in zip(gain, loss, strict=True)] for gain, loss in rows])

    @cached_property
    def with_defects(self) -> "RosenbrockTableau":
        """This method with two more stages, which estimate the interpolant's error when multiplied by h.

        In a fast mode, the end of a long step is accurate but the interpolant is not. Its defect is the
        field's slope at a point on it, minus its own slope. Solving with the step's matrix turns the defect
        into an error: about h times the defect in a slow mode, and the defect over the rate in a fast one.
        """
        interpolant = self.interpolant
        return replace(
            self,
            a=(*self.a, *(tuple(interpolant.at(theta)) for theta in _DEFECT_TIMES)),
            c=(*self.c, *(tuple(-x for x in interpolant.slope_at(theta)) for theta in _DEFECT_TIMES)),
            d=(*self.d, *[0.0] * len(_DEFECT_TIMES)),
            times=(*self.times, *_DEFECT_TIMES),
        )


@dataclass(frozen=True)
class Switch:
    """A method that starts explicit, and switches to a stiff one for good once stability limits its steps.

    The test is that of Hairer and Wanner, IV.2. The explicit method's last two stages are both at the end of
    the step, so their difference estimates the step size times the field's fastest rate. Both methods have
    one `error_order`, so the step controller carries on as it is.

    Args:
        limit: An accepted step whose estimate is above this counts as stiff.
        stiff_steps: The method switches after this many stiff steps.
        calm_steps: This many consecutive accepted steps that are not stiff reset that count.
    """

    name: str
    explicit: Tableau
    stiff: RosenbrockTableau
    limit: float
    stiff_steps: int
    calm_steps: int

    @cached_property
    def interpolant(self) -> Interpolant:
        """Weights for the explicit stages and then the stiff ones. The unused method's stages are zero."""
        rows = zip(self.explicit.interpolant.weights, self.stiff.interpolant.weights, strict=True)
        return Interpolant([[*explicit, *stiff] for explicit, stiff in rows])

    def at_tolerance(self, tolerance: float) -> "Switch":
        """Lower the limit for a tight tolerance, at which a fast mode's error keeps the steps shorter."""
        return replace(self, limit=min(self.limit, _BEYOND_SMOOTH * tolerance ** (1 / self.explicit.order)))


# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)

# Steinebach (2023), with the coefficients that OrdinaryDiffEq.jl publishes.
RODAS5P = RosenbrockTableau(
    name="rodas5p", order=5, error_order=5, error_constant=1e-4, gamma=0.21193756319429014,
    a=(
        (),
        (3.0,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        _SIXTH,
        (*_SIXTH, 1.0),
        (*_SIXTH, 1.0, 1.0),
    ),
    c=(
        (),
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
         -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
         -54.66780262877968, -9.48861652309627),
    ),
    d=(0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
       0.0, 0.0, 0.0),
    times=(0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
           1.0, 1.0, 1.0),
    b=(*_SIXTH, 1.0, 1.0, 1.0),
    b_embedded=(*_SIXTH, 1.0, 1.0, 0.0),
    bulges=(
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
         1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
         15.98066361424651, -6.789040303419874, -6.710236069923372),
        (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
         -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ),
)
# fmt: on
