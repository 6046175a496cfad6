"""The base of all that a model file rebuilds: frontends, encoders and heads."""

import inspect
from abc import ABC
from typing import Any, ClassVar, Self

from torch import nn

from lm.support.errors import InputError


class Part(nn.Module, ABC):
    """A module that remembers the arguments it was built with, so that a model file can rebuild it."""

    classes: ClassVar[dict[str, type["Part"]]] = {}
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls) -> None:
        Part.classes[cls._name()] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part._arguments = args, kwargs
        return part

    @classmethod
    def _name(cls) -> str:
        """Our own classes are stored by name alone, which leaves them free to move."""
        return cls.__name__ if cls.__module__.startswith("e2e.") else f"{cls.__module__}.{cls.__name__}"

    def blueprint(self) -> dict[str, Any]:
        """The class and all its arguments, defaults too, so that changing a default breaks no file."""
        args, kwargs = self._arguments
        signature = inspect.signature(self.__init__)  # type: ignore[misc]
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        named = {
            name: value
            for name, value in bound.arguments.items()
            if signature.parameters[name].kind != inspect.Parameter.VAR_KEYWORD
        }
        return {"class": self._name(), "arguments": named | kwargs}

    def amend(self, **arguments: Any) -> None:
        """Change arguments that the part keeps as attributes, and that shape none of its weights."""
        self._arguments = (), self.blueprint()["arguments"] | arguments
        vars(self).update(arguments)

    @classmethod
    def from_blueprint(cls, blueprint: dict[str, Any]) -> Self:
        """Only classes that are already defined can be built: a file never causes an import."""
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
