"""From a model to the files of its filter."""

from dataclasses import dataclass

from kinest_models.compiler.arithmetic import ARITHMETICS
from kinest_models.compiler.c_source import BANNER
from kinest_models.compiler.filter_header import header
from kinest_models.compiler.filter_source import FilterSource
from kinest_models.compiler.forms import Forms, choose
from kinest_models.compiler.plan import Plan
from kinest_models.compiler.precision import Precision
from kinest_models.compiler.printers import Target
from kinest_models.language import Model


@dataclass(frozen=True)
class Compiled:
    plan: Plan
    precision: Precision
    forms: Forms
    files: dict[str, str]  # the fixed-point filter and its twin, without the kernels they include


def compile_model(model: Model) -> Compiled:
    plan, banner = Plan(model), BANNER.format(source=f"the model {model.name}")
    precision, files = Precision(plan), {}
    forms = choose(plan, precision)
    for arithmetic in ARITHMETICS.values():
        target = Target(plan, precision, arithmetic, forms)
        files[f"{target.prefix}.h"] = banner + header(target)
        files[f"{target.prefix}.c"] = banner + FilterSource(target).text()
    return Compiled(plan, precision, forms, files)


def filter_files(model: Model) -> dict[str, str]:
    return compile_model(model).files
