"""One small grid with every awkward kind of branch, as text, and its physics by the manual."""

import numpy as np

# Number, type, MW, Mvar, Mvar of shunt, kV and name.
BUSES = [
    (10, 3, 0, 0, 0, 230, "North"),
    (20, 2, 20, 5, 0, 230, "O'Hare; 5%"),
    (35, 1, 40, 12, 9, 138, "Süd"),
    (31, 1, 25, 8, 0, 138, "East"),
    (50, 1, 8, 2, 0, 13.8, "Mill"),
]
GENERATORS = [(10, 0, 1.03, 1), (20, 99, 0.95, 0), (20, 30, 1.02, 1)]  # bus, MW, pu, status
# From, to, r, x, b, ratio and shift.
PLAIN = [
    (10, 20, 0.01, 0.05, 0.04, 0, 0),
    (35, 10, 0.002, 0.06, 0, 1.03, 2),
    (35, 31, 0.02, 0.08, 0.02, 0, 0),
    (20, 31, 0.002, 0.07, 0, 0.97, 0),
    (31, 50, 0.004, 0.1, 0, 1, 0),
]
CHARGED = [*PLAIN, (31, 20, 0.003, 0.2, 0.05, 1.02, -3), (35, 50, 0.01, 0.3, -0.02, 0.98, 0)]
AT = {bus[0]: place for place, bus in enumerate(BUSES)}


def tables(branches=CHARGED, kv=1):
    return {
        "bus": [[n, t, p, q, 0, b, 1, 1, 0, u * kv, 1, 1.1, 0.9] for n, t, p, q, b, u, _ in BUSES],
        "gen": [[bus, p, 0, 99, -99, v, 100, on, 200, 0] for bus, p, v, on in GENERATORS],
        "branch": [[*row[:5], 250, 0, 0, *row[5:], 1, -360, 360] for row in branches],
    }


def matpower(given=None, tail=""):
    text = "function mpc = five\n% not [closed\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in (given or tables()).items():
        text += (
            f"mpc.{name} = [\n" + "".join(f"\t{' '.join(map(str, r))};\n" for r in rows) + "];\n"
        )
    names = "".join("  '" + bus[-1].replace("'", "''") + "';\n" for bus in BUSES)
    return f"{text}mpc.bus_name = {{\n{names}}};\n{tail}"


def psse():
    """`PLAIN` in version 33."""
    sections = [
        [f"{n},'{name.replace(chr(39), '')}',{u},{t},1,1,1,1.0,0.0" for n, t, *_, u, name in BUSES],
        [f"{n},'1',1,1,1,{p},{q},0,0,0,0,1,1" for n, _, p, q, *_ in BUSES if p],
        [f"{n},'1',1,0,{b}" for n, _, _, _, b, *_ in BUSES if b],
        [
            f"{bus},'{k}',{p},0,99,-99,{v},0,100,0,1,0,0,1,{on},100,200,0,1,1"
            for k, (bus, p, v, on) in enumerate(GENERATORS)
        ],
        [f"{f},{t},'1',{r},{x},{b},0,0,0,0,0,0,0,1" for f, t, r, x, b, a, _ in PLAIN if not a],
        [
            f"{f},{t},0,'1',1,1,1,0,0,2,' ',1,1,1\n{r},{x},100\n"
            f"{a},0,{shift},0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0\n1,0"
            for f, t, r, x, _, a, shift in PLAIN
            if a
        ],
        *[[]] * 13,
    ]
    body = "".join("".join(f"{line}\n" for line in lines) + "0 / END\n" for lines in sections)
    return f"0, 100.0, 33, 0, 0, 60.0\nfive\nbuses\n{body}Q\n"


def two_port(r, x, b, ratio, shift):
    series, turns = 1 / complex(r, x), (ratio or 1) * np.exp(1j * np.radians(shift))
    total = series + 0.5j * b
    return np.array([[total / abs(turns) ** 2, -series / turns.conj()], [-series / turns, total]])


def admittance(branches=CHARGED):
    matrix = np.diag([1j * bus[4] / 100 for bus in BUSES])
    for first, second, *model in branches:
        matrix[np.ix_(*[[AT[first], AT[second]]] * 2)] += two_port(*model)
    return matrix


def voltages(branches=CHARGED):
    """Gauss-Seidel, in the order of `BUSES`."""
    matrix, voltage = admittance(branches), np.array([1.03, 1.02, 1, 1, 1], complex)
    power = np.array([-complex(*bus[2:4]) for bus in BUSES]) / 100 + [0, 0.3, 0, 0, 0]
    for _ in range(400):
        power[1] = complex(power[1].real, (voltage[1] * np.conj(matrix[1] @ voltage)).imag)
        for k in range(1, 5):
            voltage[k] += (np.conj(power[k] / voltage[k]) - matrix[k] @ voltage) / matrix[k, k]
            voltage[1] *= 1.02 / abs(voltage[1])
    return voltage
