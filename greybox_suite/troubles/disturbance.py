"""Plain process noise. The cycle's model has it from the start, so this repair only says that it is meant."""

from dataclasses import dataclass

from .._display import in_words
from ..discovery.repairs import Repair
from ..estimation.fitted import Fitted
from ..model.model import Model
from .input_noise import effects_of, is_like_diffusion


@dataclass(frozen=True, eq=False)
class Disturbance(Repair):
    kind = "disturbance"
    absorbs = True

    @property
    def title(self) -> str:
        return f"process noise in {self.target}"

    def apply(self, model: Model) -> Model:
        return model

    def describe(self, fit: Fitted) -> str:
        level = fit.estimates.get(fit.model.equations.diffusion[self.target].text)
        effects = {name: effects_of(fit, name) for name in fit.model.inputs}
        alike = [name for name, own in effects.items() if self.target in own and is_like_diffusion(own)]
        return (
            f"{self.target} is disturbed at random{f', with a diffusion of {level:.2g}' if level else ''}. It may be "
            f"process noise, {f'noise in {in_words(alike)}, ' * bool(alike)}"
            "or a cause that follows nothing that was measured."
        )
