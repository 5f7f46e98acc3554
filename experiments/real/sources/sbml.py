"""An SBML model, simulated by RoadRunner from any parameters and initial values."""

import graphlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt")}
_FUNCTIONS |= {"ln": np.log, "pow": np.power, "__builtins__": {}}


class Formula:
    """Arithmetic from a model's files. It runs as Python, so those files must be trusted."""

    def __init__(self, text: str) -> None:
        self._code = compile(text.strip().replace("^", "**"), text, "eval")
        self.names = set(self._code.co_names) - _FUNCTIONS.keys()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return eval(self._code, _FUNCTIONS, values)


class Model:
    """The model in `path`, reporting those of `wanted` that are its own quantities."""

    def __init__(self, path: Path, wanted: set[str]) -> None:
        import libsbml
        import roadrunner

        document = libsbml.readSBML(str(path))
        model = document.getModel()
        # RoadRunner would recompile for each new initial value, so these are applied here.
        starts = {}
        while model.getNumInitialAssignments():
            rule = model.removeInitialAssignment(0)
            starts[rule.getSymbol()] = Formula(libsbml.formulaToL3String(rule.getMath()))
        order = graphlib.TopologicalSorter({name: f.names for name, f in starts.items()})
        self._starts = {name: starts[name] for name in order.static_order() if name in starts}

        self.selectors = {part.getId(): part.getId() for part in model.getListOfCompartments()}
        for parameter in model.getListOfParameters():
            self.selectors[parameter.getId()] = parameter.getId()
            if not parameter.isSetValue():
                parameter.setValue(0)
        for species in model.getListOfSpecies():
            name = species.getId()
            self.selectors[name] = name if species.getHasOnlySubstanceUnits() else f"[{name}]"
            if not species.isSetInitialAmount() and not species.isSetInitialConcentration():
                species.setInitialConcentration(0)

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self._runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        solver = self._runner.integrator
        solver.relative_tolerance = 1e-9
        solver.absolute_tolerance = 1e-12
        solver.maximum_num_steps = 5000
        self._outputs = sorted(wanted & self.selectors.keys())
        self._runner.timeCourseSelections = [self.selectors[name] for name in self._outputs]

    def simulate(self, values: Mapping[str, float], times: Sequence[float]) -> dict[str, Any]:
        """Each output at `times`. It raises RuntimeError if the solver gives up."""
        runner = self._runner
        selectors = self.selectors
        runner.resetAll()
        for name, value in values.items():
            if name in selectors:
                runner[selectors[name]] = value
        for name, formula in self._starts.items():
            if name not in values:
                inputs = {n: np.float64(runner[selectors[n]]) for n in formula.names}
                runner[selectors[name]] = formula(inputs)
        return dict(zip(self._outputs, np.array(runner.simulate(times=times)).T, strict=True))
