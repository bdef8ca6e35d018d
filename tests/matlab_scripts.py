"""Seeded MATLAB scripts, and what GNU Octave makes of them."""

import random
import re
import subprocess

import numpy as np

NAMES = ("a", "b", "c", "m", "s.t")
_START = "a = [1 2 3; 4 0 6; 7 8 -9]; b = [2 0 1]; c = 2; m = b > 0; s.t = [3; 1; 2];\n"
_OPERATORS = re.findall(r"\S+", "+ - + - * / .* ./ ^ .^ == ~= < <= > >= & | && || :")
_FUNCTIONS = re.findall(
    r"\S+", "abs sqrt find numel length size isnan isinf isempty sum min max logical log acos"
)


class Writer(random.Random):
    def atom(self):
        return self.choice(
            [*NAMES, *NAMES, *["0", "1", "1", "2", "3", "0.5", "2.", "1e1", "true", "false"], self.rare()]
        )

    def rare(self):
        return self.choice(
            ["[]", "NaN", "Inf", "zeros(1, 0)", "ones(2)", "true(1, 3)", "rem(7, 4)", "(0:0.1:0.3)"]
        )

    def index(self):
        usual = [
            ":",
            ":",
            "1",
            "2",
            "end",
            "end + 1",
            "end-1",
            "m",
            "~m",
            "[1 3]",
            "[2; 1]",
            "1:2",
            "2:end",
            "[]",
        ]
        return self.choice([*usual, "b > 1", "a > 3", "c", "[1 2; 2 1]", self.expression(0)])

    def indexed(self):
        return f"{self.choice(NAMES)}({', '.join(self.index() for _ in range(self.randint(1, 2)))})"

    def expression(self, depth):
        if depth == 0:
            return self.atom()

        def part():
            return self.expression(self.randrange(depth))

        def chain():
            gaps = self.choice([("", ""), (" ", " "), (" ", " "), (" ", ""), (" ...\n ", " ")])
            return part() + "".join(
                self.choice(_OPERATORS).join(gaps) + part() for _ in range(self.randint(1, 2))
            )

        return self.choice(
            [
                *[chain] * 4,
                *[self.indexed] * 2,
                lambda: self.choice("-~+") + part(),
                lambda: f"({part()})",
                lambda: part() + self.choice(["'", ".'"]),
                lambda: f"[{part()}{self.choice([' ', ', ', '; ', ' -', ' - ', chr(10)])}{part()}]",
                lambda: f"{self.choice(_FUNCTIONS)}({part()})",
                lambda: " ".join(self.choice(words) for words in ["01", ["|", "||", "&", "&&"]] * 2) + " 0",
            ]
        )()

    def block(self, depth, looping):
        return "".join(self.statement(depth, looping) for _ in range(self.randint(1, 2)))

    def statement(self, depth, looping=False):
        end = self.choice([";\n", "; ", "; % if it's the end\n"])
        gap = self.choice(["\n", ", "])

        def body(looping=looping):
            return self.block(depth - 1, looping)

        def test():
            return self.choice(["0", "1", "c > 1", "m", "rem(c, 2)", self.expression(1)])

        simple = [
            *[lambda: f"{self.choice(NAMES)} = {self.expression(self.randint(1, 3))}"] * 4,
            *[lambda: f"{self.indexed()} = {self.expression(self.randint(0, 1))}"] * 3,
            lambda: f"{self.indexed()} = []",
            lambda: f"m({self.randint(1, 3)}) = {self.choice(['true', 'false', '1', 'c > 1'])}; b = b(m)",
            lambda: self.choice(["[c, b] = size(a)", "[c, b] = max(b)", "c += 1", "c++", "clear b; b(2) = 5"]),
            lambda: self.choice(
                ["numel('end; if')", "a(end)", "c == 1", "s = struct('t', 4)", "eval('c = 7;')"]
            ),
            lambda: self.choice(["break", "continue"] if looping else ["return", "c = c / 1e3"]),
        ]
        blocks = [
            lambda: f"if {test()}{gap}{body()}end",
            lambda: f"if ({test()}) {body()}else{gap}{body()}end",
            lambda: f"if {test()}{gap}{body()}elseif {test()}{gap}{body()}else {body()}end",
            lambda: f"if {test()}{gap}{body()}else if {test()}{gap}{body()}end{gap}end",
            lambda: f"for k = {self.choice(['1:3', 'b', 'a', '1:0'])}{gap}c = c + k(1); {body(True)}end",
            lambda: f"switch 2{gap}case 1{gap}{body()}otherwise {body()}end",
            lambda: f"try{gap}{body()}catch\n{body()}end",
        ]
        return self.choice(simple + blocks * (depth > 0))() + end


def script(seed):
    return _START + Writer(seed).block(2, False) + "c = c * 2;\n"


def octave(texts, folder):
    """For each script its variables, or None where Octave raised an error. One process runs them all."""
    for k, text in enumerate(texts):
        (folder / f"s{k}.m").write_text(text)
    shown = "".join(f"try, show('{name}', {name}); end\n" for name in NAMES)
    (folder / "show.m").write_text(
        "function show(name, x)\n"
        "printf('@ %s %d %d %d%s\\n', name, islogical(x) + 2 * ~isreal(x), rows(x), columns(x),"
        " sprintf(' %.17g', real(x)));\n"
    )
    (folder / "one.m").write_text(f"function one(file)\nsource(file);\nprintf('\\n@ ok\\n');\n{shown}")
    loop = f"for k = 0:{len(texts) - 1}, printf('\\n@@\\n'); try, one(sprintf('s%d.m', k)); end, end"
    command = ["octave-cli", "--norc", "--no-history", "--quiet", "--eval", f"warning('off', 'all'); {loop}"]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, check=True).stdout
    return [_variables(part) if "@ ok" in part else None for part in output.split("\n@@\n")[1:]]


def _variables(output):
    found = {}
    for line in output.partition("@ ok\n")[2].splitlines():
        if line:
            _, name, kind, rows, columns, *cells = line.replace("NA", "NaN").split()
            value = np.array(cells, dtype=float).astype([float, bool, complex][int(kind)])
            found[name] = value.reshape(int(rows), int(columns), order="F")
    return found


def differences(ours, theirs):
    """The variables that both know, and that differ in shape, class or value."""
    return [
        name
        for name in NAMES
        if isinstance(value := ours.get(name), np.ndarray)
        and not (
            name in theirs
            and value.shape == theirs[name].shape
            and (value.dtype == bool) == (theirs[name].dtype == bool)
            and theirs[name].dtype != complex
            and np.allclose(value, theirs[name], rtol=1e-9, atol=1e-12, equal_nan=True)
        )
    ]
