"""Small impurities beyond the Anderson model, as a job's data. exact_whole.py solves each."""

import inchworm_hpc as iw

HOP, FLOW = "(cdag(a)*c(b) + cdag(b)*c(a))", "1j*(cdag(a)*c(b) - cdag(b)*c(a))"
PAIR = "(cdag(a)*cdag(b) + c(b)*c(a))"


def fermions(name, energy, amplitude, channels=None, **keys):
    lead = {"name": name, "band": "levels", "energies": [energy], "couplings": [amplitude], "beta": 1.5}
    return lead | ({"channels": channels} if channels else {}) | keys


def bosons(name, energy, amplitude, channels, **keys):
    return fermions(name, energy, amplitude, channels, statistics="bose", **keys)


def system(modes, hamiltonian, initial, *leads, **observables):
    model = {"modes": list(modes), "hamiltonian": hamiltonian, "initial": initial}
    return {"model": model, "leads": list(leads), "observables": observables}


def general_job(data, **solver):
    return iw.Job(**data, solver={"t_max": 1.0, "dt": 0.05, "max_order": 2, "samples": 256, "runs": 4} | solver)


IMPURITIES = {
    "ring with a flux": system(
        "ab",
        "0.5*n(a) - n(b) + 2*n(a)*n(b) + (0.4 + 0.5j)*cdag(a)*c(b) + (0.4 - 0.5j)*cdag(b)*c(a)",
        "cdag(a) + (0.3 - 0.8j)*cdag(b)",
        fermions("left", -0.6, 0.4, ["c(a) + exp(0.6j)*c(b)"], mu=0.8, heat=True),
        fermions("right", 0.9, 0.5, ["c(a) - 0.5*c(b)"], mu=-0.4, heat=True),
        hop=HOP,
        flow=FLOW,
    ),
    "driven spin valve": system(
        "ab",
        "(2 + sin(3*t))*n(a)*n(b) - n(a) + 0.9*(exp(2j*t)*cdag(a)*c(b) + dag(exp(2j*t)*cdag(a)*c(b)))",
        {"cdag(a) + 1j*cdag(b)": 0.7, "empty": 0.3},
        fermions("left", -0.6, 0.5, ["1.2*c(a)", "0.6*c(b)"], mu=0.5, voltage="2*sin(3*t)", heat=True),
        fermions("right", 1.1, 0.5, ["(c(a) + 1j*c(b))/sqrt(2)"], voltage=-0.4, coupling="tanh(2*t) + 0.4", heat=True),
        turning=f"cos(2*t)*{HOP} + sin(2*t)*{FLOW} + t",
    ),
    "superposition under a diagonal H": system(
        "ab",
        "0.7*n(a) - 0.4*n(b) + 1.5*n(a)*n(b)",
        "cdag(a) + exp(1j)*cdag(b)",
        fermions("bath", 0.4, 0.6, heat=True),
        hop=HOP,
        flow=FLOW,
    ),
    "three modes": system(
        "abd",
        f"n(a)*n(d) - 0.8*n(b) + 0.6*{HOP} + 0.5j*(1 + n(a))*(cdag(b)*c(d) - cdag(d)*c(b))",
        {"cdag(a)*(cdag(b) + cdag(d))": 0.6, "cdag(d)": 0.4},
        fermions("left", 0.3, 0.6, ["c(a)"], mu=1.0),
        fermions("right", -0.5, 0.6, ["c(d)*(1 - 0.5*n(b))"], mu=-1.0),
        far="cdag(a)*c(d) + cdag(d)*c(a)",
    ),
    "pairing": system(
        "ab",
        f"0.4*n(a) - 0.3*n(b) + n(a)*n(b) + 0.8*{PAIR}",
        "1 + 0.5j*cdag(a)*cdag(b)",
        fermions("normal", 0.7, 0.5, mu=0.3, heat=True),
        fermions("mixing", -0.8, 0.5, ["c(a) + 0.6j*cdag(b)"], mu=0.4, heat=True),
        pair=PAIR,
    ),
    "a Majorana channel and a reversed one": system(
        "ab",
        f"0.4*n(a) + n(a)*n(b) + 0.5*{HOP}",
        "cdag(b)",
        fermions("majorana", 0.7, 0.3, ["c(a) + cdag(a)"], mu=-0.5, heat=True),
        fermions("reversed", -0.8, 0.4, ["cdag(b)"], mu=0.4),
        fermions("plain", 0.2, 0.2, ["2j*c(b)"], mu=0.6),
        pair=PAIR,
    ),
    "vibration beside fermions": system(
        "ab",
        f"0.3*n(a) - 0.5*n(b) + n(a)*n(b) + 0.5*{HOP}",
        "cdag(a)",
        fermions("left", -0.7, 0.6, ["c(a) + 0.4*c(b)"], mu=-0.6, heat=True),
        bosons("vibration", 1.3, 0.4, [f"n(a) + 0.7*{FLOW}"], heat=True, coupling="1 + 0.4*sin(4*t)"),
        hop=HOP,
    ),
    "bosons alone": system(
        "ab",
        f"0.6*(n(a) - n(b)) + 0.3*{HOP}",
        "cdag(a)",
        bosons("vibration", 1.5, 0.2, [f"2*{HOP}"], heat=True),
        flow=FLOW,
    ),
    "a channel with a trace of rounding": system(
        "ab",
        f"2*n(a)*n(b) - n(a) + 0.5*{HOP}",
        "cdag(a)",
        fermions("left", -0.6, 0.6, ["cos(pi/2)*c(a) + sin(pi/2)*c(b)"], mu=0.8),
        fermions("right", 0.9, 0.6, ["c(a) + 1e-9*c(b)"], mu=-0.4),
    ),
}
