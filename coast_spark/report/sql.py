"""The tree as a SQL CASE expression over the columns that the model was fitted on."""

from __future__ import annotations

import re

from ..count.cells import Cell, Condition
from ..data.attributes import Attribute
from ..data.items import item_key
from ..ingest.events import kind_weights
from ..model.fitted import Fitted, threshold_text
from ..runtime.errors import CoastError, suggestion


class _Standard:
    """Standard SQL, which has no arrays or maps: one column for each item or choice, or a long table."""

    text_type = "VARCHAR(1000)"

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.spec = fitted, fitted.spec
        self.position = {
            item_key(name, self.spec.match_case): position for position, name in enumerate(self.spec.names or ())
        }

    def literal(self, text: str) -> str:
        return "'" + text.replace("'", "''") + "'"

    def identifier(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def tidied(self, expression: str) -> str:
        return f"TRIM(CAST({expression} AS {self.text_type}))"

    def number(self, expression: str) -> str:
        return expression

    def is_item(self, expression: str, key: str) -> str:
        name = str(self.fitted.items.names[self.fitted.items.index[key]])
        if self.spec.lists_items and self.spec.names:  # the orders hold positions in a list of names
            name = str(self.position[key])
        sides = self.tidied(expression), self.literal(name)
        return " = ".join(sides if self.spec.match_case else (f"LOWER({side})" for side in sides))

    def value(self, expression: str) -> str:
        """An item's number, turned so that lower is better. NULL is unranked."""
        number = self.number(expression)
        if codes := [code for code in self.spec.missing if re.fullmatch(r"-?\d+(\.\d+)?", code)]:
            number = f"CASE WHEN {number} NOT IN ({', '.join(codes)}) THEN {number} END"
        if self.spec.numbers == "scores":
            return f"-({number})"
        return f"NULLIF({number}, 0)" if self.spec.zero == "unranked" else number

    def place(self, key: str) -> str:
        spec, columns = self.spec, [self.identifier(name) for name in self.spec.columns]
        if spec.is_long:
            return self.combined(key)
        if spec.container != "columns":
            return self.place_within(columns[0], key)
        if spec.lists_items:
            return (
                "CASE "
                + " ".join(f"WHEN {self.is_item(name, key)} THEN {place}" for place, name in enumerate(columns))
                + " END"
            )
        return self.value(columns[self.position[key]])

    def combined(self, key: str) -> str:
        """Aggregates a user's rows of one item. A total is rounded, so that the order of addition breaks no tie."""
        spec, rules = self.spec, self.spec.rules
        value = self.value(self.identifier(spec.value_column)) if spec.value_column else "-1"
        if rules.event:
            kinds = kind_weights(rules)
            as_floats = {f"{kind}.0": weight for kind, weight in kinds.items() if kind.isdecimal()}
            kinds |= as_floats
            weights = (f"WHEN {self.literal(kind)} THEN {weight!r}" for kind, weight in kinds.items())
            value = f"{value} * CASE LOWER({self.tidied(self.identifier(rules.event))}) {' '.join(weights)} END"
        of_item = f"CASE WHEN {self.is_item(self.identifier(spec.item_column), key)} THEN {value} END"
        if rules.combine not in ("sum", "mean"):
            return f"MIN({of_item})"
        total = f"CAST({'SUM' if rules.combine == 'sum' else 'AVG'}(1e0 * {of_item}) AS DECIMAL(38, 9))"
        return f"CASE WHEN {total} < 0 THEN {total} END" if rules.combine == "sum" else total

    def place_within(self, column: str, key: str) -> str:
        raise CoastError(f"Standard SQL cannot look inside the column {self.spec.columns[0]!r}. Use dialect='spark'.")

    def guard(self) -> str:
        return ""

    def is_before(self, first: int, second: int) -> str:
        keys = list(self.fitted.items.index)
        upper, lower = self.place(keys[first]), self.place(keys[second])
        if self.spec.layout.ties_all_items:
            upper, lower = f"0 * ({upper})", f"0 * ({lower})"
        return f"{upper} < {lower}" if self.spec.unranked == "unknown" else f"{upper} < COALESCE({lower}, 1e308)"

    def amount(self, column: str, attribute: Attribute) -> str:
        """A number, or a date as text, which sorts as dates do. NULL where it is missing."""
        if attribute.kind == "number":
            return column
        return f"NULLIF(SUBSTRING(TRIM(CAST({column} AS {self.text_type})), 1, 10), '')"

    def category(self, column: str, attribute: Attribute) -> str:
        text = self.tidied(column)
        blanks = ", ".join(map(self.literal, ("", *attribute.missing)))
        return (
            f"CASE WHEN LOWER({text}) NOT IN ({blanks}) THEN {text if attribute.match_case else f'LOWER({text})'} END"
        )

    def meets(self, number: int, condition: Condition) -> str:
        attribute = self.spec.attributes[number]
        value = (self.category if attribute.is_category else self.amount)(self.identifier(attribute.name), attribute)
        tests = [f"{value} IS NULL"] if condition.if_missing else []
        if condition.below is not None:
            limit = threshold_text(attribute, condition.below)
            tests.insert(0, f"{value} < {limit if attribute.kind == 'number' else self.literal(limit)}")
        elif condition.names:
            names = [re.sub(r"^(\d+)\.0+$", r"\1", name) for name in condition.names]
            names += [f"{name}.0" for name in names if name.isdecimal()]  # as a column of floats writes a code
            spelled = (self.literal(name) if attribute.match_case else f"LOWER({self.literal(name)})" for name in names)
            tests.insert(0, f"{value} IN ({', '.join(spelled)})")
        return " OR ".join(tests)

    def case(self, cell: Cell) -> str:
        tree, indent = self.fitted.tree, "\n" + "  " * len(cell)
        if cell not in tree.questions:
            return str(self.fitted.ids[cell])
        yes, no = map(self.case, tree.children(cell))
        start = "CASE" if cell or self.fitted.by_attributes else "CASE" + self.guard()
        test = (self.meets if self.fitted.by_attributes else self.is_before)(*tree.questions[cell])
        return indent.join([start, f"  WHEN {test}", f"  THEN {yes}", f"  ELSE {no}", "END"])


class _Spark(_Standard):
    text_type = "STRING"

    def literal(self, text: str) -> str:
        # Spark substitutes ${...} before it parses, so the dollar is escaped too.
        escaped = text.replace("\\", "\\\\").replace("'", "\\'")
        return "'" + re.sub(r"[$\x00-\x1f\x7f-\x9f]", lambda match: f"\\u{ord(match[0]):04x}", escaped) + "'"

    def identifier(self, name: str) -> str:
        if "${" in name:
            raise CoastError(
                f"Spark SQL would take part of the column name {name!r} for a variable. Rename the column."
            )
        return "`" + name.replace("`", "``") + "`"

    def tidied(self, expression: str) -> str:
        spaces, extras = self.literal(r"[\s\u00a0]+"), self.literal(r"^ | $|(?<=^[0-9]{1,18})\.0+$|^'(?=[=+@-])")
        return f"regexp_replace(regexp_replace(CAST({expression} AS STRING), {spaces}, ' '), {extras}, '')"

    def number(self, expression: str) -> str:
        return self._number(expression, self.spec.decimal)

    def _number(self, expression: str, decimal: str | None) -> str:
        text = f"replace(CAST({expression} AS STRING), ',', '{'' if decimal == '.' else '.'}')"
        return f"nanvl(try_cast({text} AS DOUBLE), NULL)"

    def amount(self, column: str, attribute: Attribute) -> str:
        if attribute.kind == "number":
            return self._number(column, attribute.decimal)
        if attribute.kind == "instant":  # whatever the session's zone
            days = f"unix_micros(try_cast({column} AS TIMESTAMP)) / 86400000000"
            return f"CAST(date_from_unix_date(CAST(floor({days}) AS INT)) AS STRING)"
        return f"CAST(try_cast({super().amount(column, attribute)} AS DATE) AS STRING)"

    def _split(self, column: str) -> str:
        separator = self.spec.separator or ">"
        if not self.spec.lists_items:
            return f"split({column}, '[{separator}]')"
        if separator == ">":
            column = f"replace({column}, ' -> ', ' > ')"
        steps = self.literal(r"\s*\{[^}]*\}\s*|[^" + separator + "]+")
        ties = self.literal(r"(?<=\S)\s+[=~]\s+(?=\S)|(?<=\w)=(?=\w)" if separator == ">" else "(?!)")
        tied = f"CASE WHEN contains(s, '{{') THEN split(s, '[{{}},{separator}]') ELSE split(s, {ties}) END"
        return f"transform(regexp_extract_all({column}, {steps}, 0), s -> {tied})"

    def guard(self) -> str:
        if self.spec.container != "text":
            return ""
        pattern = self.literal(r"""^\s*(\[|\{["'])|\"""")
        failure = "raise_error('Parse JSON or quoted rankings into an array first')"
        return f"\n  WHEN {self.identifier(self.spec.columns[0])} RLIKE {pattern} THEN {failure}"

    def place_within(self, column: str, key: str) -> str:
        container = self.spec.container
        if container == "text":
            column, container = self._split(column), "groups" if self.spec.lists_items else "list"
        if self.spec.lists_items:
            has_item = f"exists(g, x -> {self.is_item('x', key)})" if container == "groups" else self.is_item("g", key)
            return f"NULLIF(array_position(transform({column}, g -> {has_item}), true), 0)"
        if container == "list":
            if key not in self.position:
                raise CoastError(
                    "The model's rankings are maps written as text. Parse them into a map column, and fit on that."
                )
            return self.value(f"try_element_at({column}, {self.position[key] + 1})")
        if container == "struct":
            return self.value(f"{column}.{self.identifier(str(self.fitted.items.names[self.fitted.items.index[key]]))}")
        item, value = (f"e[{self.literal(name)}]" for name in self.spec.record_fields or ("key", "value"))
        entries = column if container == "pairs" else f"map_entries({column})"
        return f"array_min(transform(filter({entries}, e -> {self.is_item(item, key)}), e -> {self.value(value)}))"


DIALECTS = {"spark": _Spark, "standard": _Standard}


def case_expression(fitted: Fitted, dialect: str) -> str:
    if dialect not in DIALECTS:
        raise CoastError(f"dialect={dialect!r} is not known. {suggestion(dialect, DIALECTS)}")
    spec = fitted.spec
    is_task = not spec.layout.has_sql or spec.container == "marks"
    if (is_task or spec.worded or spec.tie_separator) and not fitted.by_attributes:
        raise CoastError(
            "SQL cannot be written for tasks, marks, worded ranks or two names in one choice. Score with transform."
        )
    rules = spec.rules
    if fitted.spec.item_map and not fitted.by_attributes:
        raise CoastError("SQL cannot be written for exclude or roll_up. Score with transform.")
    if (rules.is_by_time or rules.half_life_days or rules.keep_top) and not fitted.by_attributes:
        raise CoastError(
            "SQL cannot be written for latest, earliest, half_life_days or keep_top. Score with transform."
        )
    if spec.container == "pairs" and len(spec.record_fields or ()) == 1 and not fitted.by_attributes:
        raise CoastError("SQL cannot be written for one field of a list of records. Score with transform.")
    return DIALECTS[dialect](fitted).case(())
