"""Numbers as people write them. A guess at a sign or a scale is never silent."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hedojax.errors import DataError, DataWarning, argument, warn

NO_NUMBER = r"(?i)[$€£]? ?[-–—?]+|none|nil|missing|n\.a\.|\.\.+"  # in text these could be labels

_CODES = (
    "USD|EUR|GBP|CHF|DKK|NOK|SEK|ISK|PLN|CZK|HUF|RON|BGN|HRK|RSD|BAM|MKD|MDL|UAH|RUB|BYN|TRY|CAD|"
    "MXN|BRL|ARS|CLP|COP|PEN|UYU|BOB|PYG|VES|CRC|DOP|GTQ|HNL|NIO|PAB|JMD|AUD|NZD|JPY|CNY|INR"
)
_WORDS = (
    r"S/|U\$[SD]|[SsDdNn]?[Kk][Rr]|S?Fr|Kč|zł|Ft|TL|Bs|Gs|[Ll]ei|[Ee]uros?|[Dd]ollars|[Pp]esos|"
    "DM|[Dd]in|лв|руб|р|грн"
)
MONEY = rf"(?:{_CODES}|(?:{_WORDS})\.?|[A-Z]{{0,3}}\$U?|[€£¥₹₺₽₴₡₲])"
WHOLE = r"(?:[,.:] ?[-–—]{1,2}|,=)"  # as in 250.000,- for no cents

_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:[+-]?inf(inity)?)"
_IDENTIFIER = r"0\d+|[+-]?\d{16,}|\d{2,}[eE]\d+|\d[eE](0\d+|\d{3,})"
# Measures that may follow every number in a column, each with its spellings.
_MEASURES = {
    "square metres": r"m2|m\^2|sq\.? ?m\.?|qm|kvm|mq",
    "square feet": r"ft2|ft\^2|sq\.? ?f(?:ee)?t\.?|sf",
    "acres": "acres?",
    "hectares": "ha",
    "kilometres": "km",
    "metres": "(?-i:m)",  # M is for millions
    "miles": "mi|miles?",
    "feet": "ft|feet",
    "minutes": "mins?|minutes?",
    "years": "yrs?|years?",
    "decibels": r"db(?:\(?a\)?)?",
    "a concentration": r"[\u03bcu]g/m3",
}
_BARE = "numbers with no unit"
# In a column's name, the words for a price.
_PRICE = (
    r"(?i)price|(preis|prix|prijs|pris|precio|pre[c\u00e7]o|prezzo|cena|hinta)(?![a-z])"
    r"|(?<![a-z])(cost|amount|rent|income)(?![a-z])|^valu?e$|^valor$"
)
_LEAST_THOUSANDS = 20  # in a price; 2.500 beside other decimals is two and a half
_DUTCH_COSTS = r" ?(?:k\.k\.|v\.o\.n\.)$"  # who pays the notary


def _written(point: str) -> str:
    """Numbers with this decimal mark, and perhaps the other between thousands."""
    between = "[, ']" if point == "." else "[. ']"
    groups = rf"[1-9]\d{{0,2}}(?:{between}\d{{3}})+"
    if point == ".":
        groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    return rf"[+-]?(?:(?:\d+|{groups})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"


def _has_words(value: str) -> bool:
    """Whether it has letters that no way of writing a number has."""
    value = unicodedata.normalize("NFKC", value)
    if re.fullmatch(NO_NUMBER, value):
        return False
    rest = re.sub(rf"{_DUTCH_COSTS}|(?i:inf(inity)?)|{MONEY}|[eEʼ]", "", value)
    return any(map(str.isalpha, rest))


def without_measures(values: pd.Series, insist: bool) -> tuple[pd.Series, list[str]]:
    """Return the values without the measure that follows them, as in "120 m²", and those measures.

    Any words are a measure if we ``insist``, and otherwise only the usual ones. A glued "m" could
    be millions, so it is none. A bare number among them, other than zero, has the measure `_BARE`.
    """
    known = values.dropna()
    if not all(
        re.match(r"[-+]?[\d.,]", value) or re.fullmatch(NO_NUMBER, value)
        for value in known.iloc[:3]
    ):
        return values, []
    if not known.str.contains("[^\\d.,eE+-]").any():
        return values, []
    parts = known.str.normalize("NFKC").str.extract(r"^([-+]?[\d.,' ]*\d)(?![mM]$) ?([^\W\d].*)$")
    measures: dict[str, None] = {}
    for suffix in parts[1].dropna().unique():
        usual = [name for name, same in _MEASURES.items() if re.fullmatch(same, suffix, re.I)]
        scales = re.fullmatch(
            rf"{MONEY}|[eE][-+]?\d+|M|(?i:k|mn|mio\.?|mln|million|bn|thousand)", suffix
        )
        if scales or not (usual or insist):
            return values, []
        measures[usual[0] if usual else suffix.casefold().removesuffix("s")] = None
    bare = parts[1].isna() & known.str.contains("[1-9]")
    if measures and bare.any():
        measures[_BARE] = None
    return values.mask(parts[1].reindex(values.index).notna(), parts[0]), list(measures)


@dataclass(frozen=True)
class Numbers:
    """A column's distinct values, if they are all numbers.

    Attributes:
        text: as they were written.
        digits: without currency or per cent, and with any sign in front.
        marks: the decimal marks under which all of them are numbers.
        money: whether any has a currency, or a dash for its cents.
        measures: any that followed them.
    """

    text: pd.Series
    digits: pd.Series
    marks: set[str]
    money: bool = False
    measures: Sequence[str] = ()

    @classmethod
    def of(cls, values: pd.Series, insist: bool = False) -> "Numbers | None":
        """None for words, and unless we ``insist``, for identifiers such as 007 and 12E3."""
        values, measures = without_measures(values.dropna(), insist)
        if any(map(_has_words, values.iloc[:3])):  # most columns of text need no second look
            return None
        # Versions of pandas differ on whether \d finds full-width digits.
        if values.str.contains("[０-９]").any():
            values = values.str.normalize("NFKC")
        text = values[~values.str.fullmatch(NO_NUMBER)]
        if not insist and (text.empty != values.empty or text.str.fullmatch(_IDENTIFIER).any()):
            return None
        if text.str.fullmatch(_PLAIN).all():
            commas = text.str.fullmatch(_written(",")).all()
            return cls(text, text, {".", ","} if commas else {"."}, measures=measures)
        if not text.str.contains("[0-9]").all():
            return None
        text = text.str.replace("[’‘´`ʼ]", "'", regex=True).str.normalize("NFKC")
        text = text.str.replace("[−–—‑‐]", "-", regex=True)
        bare = text.str.replace(_DUTCH_COSTS, "", regex=True)
        bare = bare.str.replace(rf"^([-+(]? ?){MONEY} ?", r"\1", regex=True)
        bare = bare.str.replace(rf" ?{MONEY}( ?[-)]?)$", r"\1", regex=True)
        whole = bare.str.contains(rf"\d{WHOLE}\)?$")
        bare = bare.str.replace(rf"(\d){WHOLE}(\)?)$", r"\1\2", regex=True)
        digits = bare.str.replace(" ?%$", "", regex=True)
        digits = digits.str.replace(r"^\((.*)\)$|^([^-]*?) ?-$", r"-\1\2", regex=True)
        digits = digits.str.replace("^([+-]) ", r"\1", regex=True)
        marks = {mark for mark in ".," if digits.str.fullmatch(_written(mark)).all()}
        marks = {mark for mark in marks if not digits[whole].str.contains(mark, regex=False).any()}
        return cls(text, digits, marks, bool((bare != text).any()), measures) if marks else None

    @property
    def settles(self) -> str | None:
        """The decimal mark that this column shows the file to use, if it does."""
        if len(self.marks) == 1:
            return next(iter(self.marks))
        if not self.money or self._doubtful.empty:
            return None
        return "." if self._doubtful.str.contains(",").any() else ","  # no price has 3 decimals

    @property
    def has_units(self) -> bool:
        """Whether any has a currency, a measure or a per cent sign."""
        return bool(self.money or self.measures or self._per_cent.any())

    @property
    def is_padded(self) -> bool:
        """Whether a fixed format gave every value three decimals, and grouped no thousands."""
        has_thousands = self.digits.str.contains(r"\d{4}[.,]").any()
        return bool(has_thousands and self.digits.str.contains(r"[.,]\d{3}$").all())

    def mixed_units(self, numbers: pd.Series, insist: bool) -> str:
        """Return the different units that these ``numbers`` are in, in words, if there are any.

        If we ``insist``, a number with no measure is taken to have the others'.
        """
        signs = self.text.str.extract(f"({MONEY})")[0].dropna() if self.money else self.text[:0]
        currencies = sorted({_currency(sign) for sign in signs.unique()})
        if len(currencies) > 1:
            return f"the currencies {' and '.join(currencies)}"
        if self._per_cent.any() and (~self._per_cent & (numbers != 0)).any():
            return "values with a per cent sign and without one"
        measures = [one for one in self.measures if not (insist and one == _BARE)]
        return " and ".join(measures) if len(measures) > 1 else ""

    def plain(self, mark: str) -> pd.Series:
        """The digits as Python would write them."""
        grouping = "[, '+]" if mark == "." else "[. '+]"
        return self.digits.str.replace(grouping, "", regex=True).str.replace(",", ".")

    def read(self, plain: pd.Series) -> pd.Series:
        """In float64, from what `plain` gave."""
        numbers = plain.astype("float64[pyarrow]").astype(float)
        return numbers.where(~self._per_cent, numbers / 100)

    def is_whole(self, plain: pd.Series) -> bool:
        """Whether all are written as integers, which float64 holds exactly."""
        short = plain.str.fullmatch(r"-?0*\d{1,15}")
        return bool(short.all() and not self._per_cent.any())

    def decimal_mark(
        self, name: str, given: str | None, settled: set[str], padded: bool, commas_separate: bool
    ) -> str:
        """The mark that starts the decimals of column ``name``.

        Args:
            given: by the user.
            settled: the marks that the file's other columns show.
            padded: whether those always have three decimals, as a fixed format writes them.
            commas_separate: whether the file's fields are, which makes a point the likelier mark.
        """
        if len(self.marks) == 1:
            mark = next(iter(self.marks))
            if given in (None, mark):
                return mark
            raise DataError(
                f"Column {name!r} has {mark!r} as its decimal mark, but "
                f"{argument('decimal', given)}."
            )
        doubtful = self._doubtful
        if given or doubtful.empty:
            return given or "."
        example = doubtful.iloc[0]
        ambiguity = (
            f"Column {name!r} is ambiguous: {example!r} (line {doubtful.index[0]}) could be "
            f"{re.sub('[.,]', '', example)} or {example.replace(',', '.')}"
        )
        remedy = (
            f"Say which mark starts the decimals: {argument('decimal', '.')} or "
            f"{argument('decimal', ',')}."
        )
        points = not doubtful.str.contains(",").any()
        if own := self.settles:
            dollars = self.text.str.contains(r"\$").any()
            mark, sure = own, settled == {own} or not (settled or (dollars and points))
        elif len(settled) == 1 or (commas_separate and points and not settled):
            mark = next(iter(settled), ".")
            decimals = doubtful.str.contains(mark, regex=False)
            is_round = (decimals & doubtful.str.endswith("0")).mean() >= 0.5
            is_named = decimals.any() and re.search(_PRICE, name)
            like_prices = (is_round or is_named) and not padded
            is_large = self.read(self.plain(mark)).abs().median() >= _LEAST_THOUSANDS
            if like_prices and (is_large or not settled):
                raise DataError(f"{ambiguity}. {remedy}")
            sure = bool(settled) and not like_prices
        else:
            raise DataError(f"{ambiguity}. {remedy}")
        if not sure:
            taken = self.read(self.plain(mark))[doubtful.index[0]]
            warn(f"{ambiguity}, and was read as {taken:.15g}. {remedy}", DataWarning)
        return mark

    def warn_of_guesses(self, name: str, numbers: pd.Series) -> None:
        """Say so wherever these ``numbers`` may not be what the text meant."""
        if self.text is not self.digits:
            self._warn_of_signs(name, numbers)
        rounded = self.digits.str.fullmatch(r"\d[.,]\d{1,5}E\+[1-9]\d")
        if len(rounded) and rounded.all() and numbers.min() >= 1e10:
            warn(
                f"Column {name!r} holds values such as {self.digits.iloc[0]}. If it is an "
                "identifier, a spreadsheet has rounded its last digits away: export it again, "
                "formatted as text.",
                DataWarning,
            )

    def _warn_of_signs(self, name: str, numbers: pd.Series) -> None:
        negative = numbers < 0
        bracketed = self.text.str.contains("(", regex=False)
        unusual = (
            negative & ~self.text.str.contains(r"^\D*-") & (~bracketed | bool(bracketed.all()))
        )
        if unusual.any():
            warn(
                f"In column {name!r}, {self.text[unusual].iloc[0]!r} was read as negative. If that "
                f"is wrong, correct the file, or keep the column with {argument('text', [name])}.",
                DataWarning,
            )

    @property
    def _doubtful(self) -> pd.Series:
        return self.digits[self.digits.str.contains("[.,]")]

    @property
    def _per_cent(self) -> pd.Series:
        return self.text.str.endswith("%").astype(bool)


def _currency(unit: str) -> str:
    """One name for the usual spellings of a currency."""
    spellings = {
        "EUR": "€|euros?",
        "GBP": "£",
        "CHF": "s?fr",
        "$": r"(us)?\$|usd|u\$[sd]|dollars",
        "kr": "[sdn]?kr|dkk|nok|sek|isk",
    }
    unit = unit.rstrip(".")
    return next(
        (name for name, same in spellings.items() if re.fullmatch(f"(?i){same}", unit)), unit
    )


def merges_values(plain: pd.Series, numbers: pd.Series) -> bool:
    """Whether values that could be two identifiers, such as 12.1 and 12.10, share their number."""
    shared = numbers.duplicated(keep=False).to_numpy()
    if not shared.any():
        return False
    # These are the same as identifiers too: .5 and 0.5, 12 and 12.0, and -0 and 0.
    written = plain[shared].str.replace(r"\.0*$", "", regex=True).str.lstrip("-0")
    return bool(written.nunique() > numbers[shared].abs().nunique())
