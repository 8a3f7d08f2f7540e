"""Refusing repeated options, and parsing numbers such as 1e5 and 68.27% without rounding."""

import copy
from decimal import Decimal, InvalidOperation
from typing import Any

import click

# What a user who repeats one of these options is likely to want.
_IN_PLACE_OF_REPEATING = {
    "cut": "Join cuts with 'and'.",
    "weight": "Join weights with '*'.",
    "toys": "The command merge joins toy files.",
}


def refuse_repeats(command: click.Command, context: click.Context, words: list[str]) -> None:
    """Refuse two different values for an option that takes one; click would keep only the last."""
    # A copy of the command in which every option may repeat finds all the values.
    parameters = [copy.copy(parameter) for parameter in command.get_params(context)]
    single = [it for it in parameters if isinstance(it, click.Option) and not it.multiple]
    for option in single:
        option.multiple = True
    lenient = click.Command(None, params=parameters, add_help_option=False)
    try:
        given, _, _ = lenient.make_parser(context).parse_args(list(words))
    except click.UsageError:
        return  # The command's own parser reports it.
    for option in single:
        name = str(option.name)
        if len(values := list(dict.fromkeys(given.get(name, ())))) > 1:
            if option.secondary_opts:
                fault = f"{option.opts[-1]} contradicts {option.secondary_opts[-1]}; give one."
            else:
                fault = f"{option.opts[-1]} is both {values[0]!r} and {values[1]!r}; give it once."
            raise click.UsageError(
                f"{fault} {_IN_PLACE_OF_REPEATING.get(name, '')}".strip(), context
            )


def _decimal(text: str) -> Decimal | None:
    """The finite number that the text stands for, with all its digits; None if there is none."""
    try:
        value = Decimal(text)
    except InvalidOperation:
        return None
    return value if value.is_finite() else None


class _WholeNumber(click.ParamType):  # type: ignore[type-arg]  # Not generic in click 8.2
    """An integer, which may be written as 1e5."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = _decimal(str(value))
        if number is None or number != number.to_integral_value():
            self.fail(f"{value!r} is not a whole number, such as 1000 or 1e5.", param, ctx)
        if number.adjusted() >= 30:  # Writing out the digits of 1e999999999 would take minutes.
            self.fail(f"{value!r} is too large.", param, ctx)
        return int(number)


class _Fraction(click.ParamType):  # type: ignore[type-arg]  # Not generic in click 8.2
    """A fraction, which may be written as 95%."""

    name = "float"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        text = str(value).strip()
        # Moving the decimal point gives exactly 0.6827, which dividing 68.27 by 100 does not.
        number = _decimal(text[:-1].rstrip() + "e-2" if text.endswith("%") else text)
        if number is None:
            self.fail(f"{value!r} is neither a number nor a percentage.", param, ctx)
        return float(number)


class _ConfidenceLevel(_Fraction):
    """A fraction that is refused if it looks like 1 - CL, which pyhf calls the level."""

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        from pyhf_mfc.inference.options import meant_cl

        cl = super().convert(value, param, ctx)
        if "%" not in str(value) and (meant := meant_cl(cl)):
            self.fail(
                f"did you mean {meant}? For an interval that holds the true signal only that "
                f"rarely, write {Decimal(str(cl)).scaleb(2):f}%.",
                param,
                ctx,
            )
        return cl


WHOLE_NUMBER, FRACTION, CONFIDENCE_LEVEL = _WholeNumber(), _Fraction(), _ConfidenceLevel()


def assignments(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """The callback of a flag that repeats, each time as NAME=VALUE."""
    if not all("=" in text for text in texts):
        raise click.BadParameter("write it as NAME=VALUE.")
    values: dict[str, float] = {}
    for name, _, text in (text.rpartition("=") for text in texts):
        value = click.FLOAT(text)
        if name in values and values[name] != value:
            raise click.BadParameter(f"{name!r} has two values; give it once.")
        values[name] = value
    return values
