"""The built-in methods."""

from nodeflow.ode.methods.stiff import RODAS5P, RosenbrockTableau, Switch
from nodeflow.ode.methods.tableau import Tableau

# fmt: off
_TABLEAUS = [
    Tableau(name="euler", order=1, a=[[]], b=[1]),
    Tableau(name="midpoint", order=2, a=[[], [1/2]], b=[0, 1]),
    Tableau(name="heun3", order=3, a=[[], [1/3], [0, 2/3]], b=[1/4, 0, 3/4]),
    Tableau(name="rk4", order=4, a=[[], [1/2], [0, 1/2], [0, 0, 1]], b=[1/6, 1/3, 1/3, 1/6]),
    Tableau(name="rk38", order=4, a=[[], [1/3], [-1/3, 1], [1, -1, 1]], b=[1/8, 3/8, 3/8, 1/8]),
    Tableau(name="heun_euler", order=2, a=[[], [1]], b=[1/2, 1/2], b_embedded=[1, 0]),
    Tableau(
        name="fehlberg2", order=2,
        a=[[], [1/2], [1/256, 255/256]],
        b=[1/512, 255/256, 1/512],
        b_embedded=[1/256, 255/256, 0],
    ),
    # Bogacki and Shampine (1989).
    Tableau(
        name="rk23", order=3,
        a=[[], [1/2], [0, 3/4], [2/9, 1/3, 4/9]],
        b=[2/9, 1/3, 4/9, 0],
        b_embedded=[7/24, 1/4, 1/3, 1/8],
    ),
    # Dormand and Prince (1980), with Shampine's (1986) error estimate: two thirds of theirs.
    Tableau(
        name="dopri5", order=5,
        a=[
            [],
            [1/5],
            [3/40, 9/40],
            [44/45, -56/15, 32/9],
            [19372/6561, -25360/2187, 64448/6561, -212/729],
            [9017/3168, -355/33, 46732/5247, 49/176, -5103/18656],
            [35/384, 0, 500/1113, 125/192, -2187/6784, 11/84],
        ],
        b=[35/384, 0, 500/1113, 125/192, -2187/6784, 11/84, 0],
        b_embedded=[1951/21600, 0, 22642/50085, 451/720, -12231/42400, 649/6300, 1/60],
    ),
    # Tsitouras (2011).
    Tableau(
        name="tsit5", order=5,
        a=[
            [],
            [0.161],
            [-0.008480655492356989, 0.335480655492357],
            [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
            [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
            [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
             -0.028269050394068383],
            [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
             2.324710524099774],
        ],
        b=[0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
           2.324710524099774, 0],
        b_embedded=[0.09468075576583945, 0.009183565540343254, 0.4877705284247616, 1.234297566930479,
                    -2.7077123499835256, 1.866628418170587, 1/66],
    ),
    # Prince and Dormand (1981), RK8(7)13M.
    Tableau(
        name="dopri8", order=8,
        a=[
            [],
            [1/18],
            [1/48, 1/16],
            [1/32, 0, 3/32],
            [5/16, 0, -75/64, 75/64],
            [3/80, 0, 0, 3/16, 3/20],
            [29443841/614563906, 0, 0, 77736538/692538347, -28693883/1125000000, 23124283/1800000000],
            [16016141/946692911, 0, 0, 61564180/158732637, 22789713/633445777, 545815736/2771057229,
             -180193667/1043307555],
            [39632708/573591083, 0, 0, -433636366/683701615, -421739975/2616292301, 100302831/723423059,
             790204164/839813087, 800635310/3783071287],
            [246121993/1340847787, 0, 0, -37695042795/15268766246, -309121744/1061227803,
             -12992083/490766935, 6005943493/2108947869, 393006217/1396673457, 123872331/1001029789],
            [-1028468189/846180014, 0, 0, 8478235783/508512852, 1311729495/1432422823,
             -10304129995/1701304382, -48777925059/3047939560, 15336726248/1032824649,
             -45442868181/3398467696, 3065993473/597172653],
            [185892177/718116043, 0, 0, -3185094517/667107341, -477755414/1098053517, -703635378/230739211,
             5731566787/1027545527, 5232866602/850066563, -4093664535/808688257, 3962137247/1805957418,
             65686358/487910083],
            [403863854/491063109, 0, 0, -5068492393/434740067, -411421997/543043805, 652783627/914296604,
             11173962825/925320556, -13158990841/6184727034, 3936647629/1978049680, -160528059/685178525,
             248638103/1413531060, 0],
        ],
        b=[14005451/335480064, 0, 0, 0, 0, -59238493/1068277825, 181606767/758867731, 561292985/797845732,
           -1041891430/1371343529, 760417239/1151165299, 118820643/751138087, -528747749/2220607170, 1/4],
        b_embedded=[13451932/455176623, 0, 0, 0, 0, -808719846/976000145, 1757004468/5645159321,
                    656045339/265891186, -3867574721/1518517206, 465885868/322736535, 53011238/667516719,
                    2/45, 0],
    ),
]
# fmt: on

METHODS = {tableau.name: tableau for tableau in _TABLEAUS}  # the explicit ones

# dopri5 is stable while the step size times the fastest rate is below about 3.3. On a stiff problem that
# product oscillates around 3.3, so the limit for a stiff step is set lower.
AUTO = Switch("auto", METHODS["dopri5"], RODAS5P, limit=2.5, stiff_steps=15, calm_steps=6)

Method = Tableau | RosenbrockTableau | Switch

_BY_NAME: dict[str, Method] = {**METHODS, RODAS5P.name: RODAS5P, AUTO.name: AUTO}


def _spelling(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


_BY_SPELLING = {_spelling(name): method for name, method in _BY_NAME.items()}
_BY_SPELLING |= {"rk2": METHODS["midpoint"], "rk45": METHODS["dopri5"]}


def method_of(method: str | Tableau) -> Method:
    """The method of that name, in any letter case and with or without underscores."""
    if isinstance(method, Tableau):
        return method
    if not isinstance(method, str):
        raise TypeError(f"A method is a name or a Tableau, not {method!r}.")
    if _spelling(method) not in _BY_SPELLING:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(_BY_NAME)}, or pass a Tableau.")
    return _BY_SPELLING[_spelling(method)]
