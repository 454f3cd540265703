"""The sky's pipeline for several named maps, each with its own unit, noise and theory."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.samples import Samples, is_path
from ..._base.units import Unit
from ..._core.noise import Noise
from ..._geometry.sky.sphere import Sphere
from ..._io.maps.stokes import Stokes, holds_stokes
from ..._io.spectra.models import between_fields
from ..pipeline import Units
from .description import Described, MapOptions, describe
from .pipeline import SkyPipeline
from .pol_inputs import PolMap, load_stokes

Label = tuple[str, str, str]


def is_by_pair(model: Any) -> bool:
    """Whether a theory is given pair by pair, and not as one model for all."""
    return isinstance(model, Mapping) and any(isinstance(key, tuple) for key in model)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin every error of bad input with its subject."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject}: {error}") from error


def is_polarised(data: Any) -> bool:
    """Whether a map, as it is given, holds Q and U."""
    if is_path(data):
        return holds_stokes(data)
    if isinstance(data, list | tuple):
        return len(data) in (2, 3)
    return isinstance(data, Stokes) or (
        not isinstance(data, Samples) and bool({2, 3} & set(np.shape(data)))
    )


def temperature_of(data: Any, nest: bool | None) -> Any:
    """A scalar map as it is given, or the I of Stokes maps. A file's reader finds that itself."""
    if is_path(data) or not is_polarised(data):
        return data
    if (found := load_stokes(data, nest, "the map").i) is None:
        raise InputError("it holds Q and U alone, and is used as a scalar: give I, or stokes='QU'")
    return found


class CrossPipeline(SkyPipeline):
    @staticmethod
    def describe_map(given: MapOptions, masks: Any, blank: Any) -> Described:
        with about(f"field {given.name!r}"):
            return describe(given, masks, blank)

    def _describe_maps(self) -> dict[str, Any]:
        return {"nside": self.reader().nside}

    @property
    def labels(self) -> list[Label]:
        outputs, names = self.components.outputs, [field.name for field in self.fields]
        return [
            (names[outputs[i].field], names[outputs[j].field], self.components.name(i, j))
            for i, j in self.components.pairs
        ]

    @property
    def model_labels(self) -> list[Label]:
        return self.labels

    def describe_fields(self, units: Units) -> dict[str, Any]:
        """What a result's meta says of each map."""
        result = {}
        for name, own in self.maps.items():
            first, last = (cast(Sphere, self.bank.geometries[own[i]]) for i in (0, -1))
            options = {k: v for k, v in self.described[name].items() if not k.startswith("other_")}
            unit = None if units[own[0]] is None else str(units[own[0]])
            result[name] = options | {"unit": unit, "f_sky": first.f_sky, "pol_f_sky": last.f_sky}
        return result

    def _describe_mask(self) -> dict[str, Any]:
        return {"fields": self.describe_fields(self.units)}

    def _digested(self) -> list[Array]:
        templates = [x for sky in dict.fromkeys(self.bank.geometries) for x in sky.templates]
        dipoles = np.array([cast(Sphere, sky).remove_dipole for sky in self.bank.geometries])
        return [*super()._digested(), *templates, dipoles, self.transfer.astype("f4")]

    def describe_rows(self) -> dict[str, Any]:
        return {
            "cross": False,
            "names": list(self.maps),
            "labels": [list(label) for label in self.labels],
        }

    def describe_data(self, samples: Sequence[Samples], noises: Sequence[Noise]) -> dict[str, Any]:
        fields = self.describe_fields([one.unit for one in samples])
        for field, one in zip(self.fields, samples, strict=True):
            if isinstance(one, PolMap):
                fields[field.name]["sign_of_u"] = one.sign
        for name, own in self.maps.items():
            fields[name]["noise"] = any(noise.level for noise in noises[own[0] : own[-1] + 1])
        return {"fields": fields}

    def result_unit(self, units: Units) -> None:
        """Each spectrum has its own."""

    def model_units(self, units: Units) -> list[Unit | None]:
        outputs = self.components.outputs
        pairs = self.components.pairs
        return [self.power_unit(*(units[outputs[i].field] for i in pair)) for pair in pairs]

    def _check_names(self, names: Any, what: str) -> None:
        if unknown := [name for name in names if name not in self.maps]:
            raise InputError(
                f"{what} names {unknown[0]!r}, which is no field: choose from "
                f"{', '.join(self.maps)}"
            )

    def load_maps(self, data: Any, other: Any = None) -> list[Samples]:
        if not isinstance(data, Mapping):
            raise InputError(f"give the maps as a dictionary with the keys {', '.join(self.maps)}")
        self._check_names(data, "the dictionary of maps")
        if lacking := [name for name in self.maps if name not in data]:
            raise InputError(f"there is no map of {lacking[0]!r}: give one for every field")
        maps = {name: data[name] for name in self.maps}
        for name, reader in self.readers.items():
            with about(f"field {name!r}"):
                if reader.stokes == "T":
                    maps[name] = temperature_of(maps[name], reader.nest)
        loaded = [one for own in self.read(maps) for one in own]
        return [
            one.to(field.unit, field.name) for one, field in zip(loaded, self.fields, strict=True)
        ]

    def _noise_of_each(self, noise: Any, other_noise: Any) -> Sequence[Any]:
        if not isinstance(noise, Mapping):
            raise InputError("give the noise as a dictionary by field, or as each Field's noise=")
        self._check_names(noise, "noise")
        none = {name: {"T": 0, "P": 0} if len(own) > 1 else 0 for name, own in self.maps.items()}
        return [zero if noise.get(name) is None else noise[name] for name, zero in none.items()]

    def load_noise(self, noise: Any, name: str, data: Samples) -> list[Noise]:
        with about(f"field {name!r}"):
            return super().load_noise(noise, name, data)

    def _by_pair(self, model: Any) -> dict[tuple[str, str], tuple[Any, bool]]:
        """For each pair that has a model: that, and whether it names the pair the other way."""
        if callable(model):  # it is evaluated once, and may give the pairs' models itself
            ell = self.geometry.modes[self.geometry.lowest_mode :]
            with np.errstate(all="ignore"):
                found = model(ell.copy())
            model = (
                {k: lambda _, x=x: x for k, x in found.items()}
                if is_by_pair(found)
                else lambda _: found
            )
        pairs = dict.fromkeys(label[:2] for label in self.labels)
        if not is_by_pair(model):
            return dict.fromkeys(pairs, (model, False))
        result = {}
        for key, own in model.items():
            if not (isinstance(key, tuple) and len(key) == 2):
                raise InputError(
                    f"the theory has the key {key!r}: name a pair of fields, such as "
                    f"{next(iter(pairs))}"
                )
            self._check_names(key, "the theory")
            if (pair := key if key in pairs else key[::-1]) in result:
                raise InputError(f"the theory has {key} in both orders: give one")
            result[pair] = own, pair != key
        return result

    def load_model(self, model: Any, units: Sequence[Unit | None]) -> tuple[Samples, Array]:
        labels, values = self.labels, np.zeros((len(self.labels), self.geometry.modes.size))
        given = np.zeros(len(labels), bool)
        for (a, b), (own, is_swapped) in self._by_pair(model).items():
            places = [i for i, label in enumerate(labels) if label[:2] == (a, b)]
            names = [labels[i][2][:: -1 if is_swapped else 1] for i in places]
            dipole = any(self.described[name]["remove_dipole"] for name in (a, b))
            table = between_fields(own, self.geometry, names, dipole, f"the theory of {a} x {b}")
            try:
                table = table.to(units[places[0]], f"the theory of {a} x {b}")
            except InputError as error:
                raise InputError(
                    f"{error}, or for some pairs alone, as {{(a, b): theory}} (--pair-theory)"
                ) from error
            values[places], given[places] = table.filled(np.nan).reshape(len(places), -1), True
        gaps = np.isnan(values)
        return Samples(values, gaps if gaps.any() else None), given
