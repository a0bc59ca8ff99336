"""The verdict and its parts."""

import textwrap
from dataclasses import asdict, dataclass
from typing import Any, Literal

Level = Literal["problem", "caution", "ok", "note"]
LEVELS: tuple[Level, ...] = ("problem", "caution", "ok", "note")


@dataclass(frozen=True)
class Finding:
    """One thing that a check found.

    Attributes:
        topic: A short fixed name, such as "r_hat" or "too_regular".
        level: "problem", "caution", "ok", or "note" for what is neither good nor bad.
        message: What was found, in plain words.
        advice: What to try next; empty if nothing is wrong.

    Example:
        >>> findings = {one.topic: one for one in px.checks.verdict(fit).findings}
        >>> findings["engine"].level
        'note'
    """

    topic: str
    level: Level
    message: str
    advice: str = ""


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a fit can be trusted. Print it.

    Attributes:
        computation: Findings on whether the posterior was computed well.
        model: Findings on whether the model suits the data.

    Example:
        >>> verdict = px.checks.verdict(fit)
        >>> sorted(verdict.to_dict())
        ['findings', 'headline', 'passed']
    """

    computation: tuple[Finding, ...]
    model: tuple[Finding, ...]

    @property
    def findings(self) -> list[Finding]:
        """All of them, the gravest first."""
        return sorted(self.computation + self.model, key=lambda one: LEVELS.index(one.level))

    @property
    def level(self) -> Level:
        """The gravest finding's."""
        return self.findings[0].level

    @property
    def passed(self) -> bool:
        """Whether no finding is a problem."""
        return self.level != "problem"

    @property
    def headline(self) -> str:
        """One sentence on the computation and on the model."""
        if self.findings[0].topic == "prior":
            return "This is the prior alone: nothing was fitted."
        computed, suits = (
            min((one.level for one in part), key=LEVELS.index, default="note")
            for part in (self.computation, self.model)
        )
        if computed == "problem":
            return "Do not rely on these estimates: the posterior was not computed reliably."
        first = "The computation " + ("needs some care" if computed == "caution" else "is sound")
        second = {
            "problem": "the model does not describe these data well",
            "caution": "the model describes these data with some reservations",
            "ok": "no check tells the model from the data",
            "note": "the model's fit to the data was not tested",
        }[suits]
        if suits == "problem" and any((f.topic, f.level) == ("ks", "ok") for f in self.model):
            second = "the model, though it passes the KS test, misses a feature of these data"
        return (
            f"{first}, {'and' if (computed == 'caution') == (suits != 'ok') else 'but'} {second}."
        )

    @property
    def advice(self) -> list[str]:
        """What to try next, the most pressing first."""
        return list(dict.fromkeys(one.advice for one in self.findings if one.advice))

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        findings = [asdict(one) for one in self.findings]
        return {"passed": self.passed, "headline": self.headline, "findings": findings}

    def __repr__(self) -> str:
        def item(mark: str, text: str) -> str:
            return textwrap.fill(text, 100, initial_indent=mark, subsequent_indent=" " * len(mark))

        lines = [self.headline, *(item(f"  {f.level:8} ", f.message) for f in self.findings)]
        if self.advice:
            lines += ["What to try next:", *(item("  - ", text) for text in self.advice)]
        return "\n".join(lines)
