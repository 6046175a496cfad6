"""The base class of every module that a model file rebuilds: frontends, encoders and heads."""

import inspect
from abc import ABC
from typing import Any, ClassVar, Self

from torch import nn

from lm.support.errors import InputError


class Part(nn.Module, ABC):
    """A module that remembers its constructor's arguments, so that a model file can rebuild it.

    Model files store the class's name. A class that is renamed keeps the name that they know::

        class ConformerCtcHead(FrameClassifier, stored_as="Stack"): ...
    """

    classes: ClassVar[dict[str, type["Part"]]] = {}
    """Every subclass that has been defined, by its stored name."""
    _stored_name: ClassVar[str]
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        # Our own classes are stored without their module, which leaves them free to move.
        name = cls.__name__ if cls.__module__.startswith("e2e.") else f"{cls.__module__}.{cls.__name__}"
        cls._stored_name = stored_as or name
        Part.classes[cls._stored_name] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part._arguments = args, kwargs
        return part

    def blueprint(self) -> dict[str, Any]:
        """Return the module's config: its class's name and its constructor's arguments, as plain data.

        Default values are written out too, so that changing a default breaks no stored model.
        """
        args, kwargs = self._arguments
        signature = inspect.signature(self.__init__)  # type: ignore[misc]
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        named = {
            name: value
            for name, value in bound.arguments.items()
            if signature.parameters[name].kind != inspect.Parameter.VAR_KEYWORD
        }
        return {"class": self._stored_name, "arguments": named | kwargs}

    def amend(self, **arguments: Any) -> None:
        """Change constructor arguments that the module keeps as attributes, and that shape no weights."""
        self._arguments = (), self.blueprint()["arguments"] | arguments
        vars(self).update(arguments)

    @classmethod
    def from_blueprint(cls, blueprint: dict[str, Any]) -> Self:
        """Build the module that `blueprint` describes, with fresh weights.

        Only classes that are already defined can be built, so a model file never causes an import.
        """
        name = blueprint["class"]
        found = Part.classes.get(name)
        if found is None or not issubclass(found, cls):
            module = name.rpartition(".")[0]
            advice = f"If you trust it, add --import {module} (in Python, import it first)."
            raise InputError(f"the model uses the class {name}. {advice if module else 'Upgrade e2e-asr.'}")
        return found._from_arguments(blueprint["arguments"])

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)
