"""A number as a paper prints it, so that 139.50 is known to be more exact than 139.5."""

from decimal import Decimal


class Printed(float):
    """A float that remembers the size of its last printed digit."""

    last_digit: float

    @classmethod
    def of(cls, value: float, text: str, factor: float = 1.0) -> "Printed":
        """Take a value with the text that it was read from. `factor` changes its unit."""
        number = cls(value * factor)
        number.last_digit = _last_digit_in(value, text) * factor
        return number


def last_digit_of(number: float) -> float:
    """Give the size of a number's last digit: 0.01 for 139.42, and 1 for 140."""
    if isinstance(number, Printed):
        return number.last_digit
    exponent = Decimal(repr(float(number))).normalize().as_tuple().exponent
    return 10.0 ** min(int(exponent), 0)


def _last_digit_in(value: float, text: str) -> float:
    """Count the significant digits, which holds for any decimal sign and any separator."""
    mantissa = text.lower().partition("e")[0]
    digits = "".join(filter(str.isdigit, mantissa)).lstrip("0")
    if not (value and digits):
        return last_digit_of(value)
    return 10.0 ** (Decimal(repr(value)).adjusted() - len(digits) + 1)
