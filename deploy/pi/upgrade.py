"""Bring a coordinator.env that names one run up to date, and say how to hand that run to the service.

upgrade.py ENV HOME
"""

import re
import shlex
import sys
from pathlib import Path

# As in systemd's files, a line goes on after a backslash or within quotes.
_SETTING = re.compile(
    r"""^[ \t]*(RECIPE|RUN|OPTIONS)[ \t]*=[ \t]*("(?:\\.|[^"\\])*"|'[^']*'|(?:\\.|[^\n\\])*)""", re.M | re.S
)
_OF_THE_SERVER = ("--listen", "--live")


def unquoted(value: str) -> str:
    """What systemd makes of the text after the equals sign."""
    if value.startswith("'"):
        return value[1:-1]
    escape, text = (r'\\([\\"$`\n])', value[1:-1]) if value.startswith('"') else (r"\\(.|\n)", value.strip())
    return re.sub(escape, lambda found: found[1].strip("\n"), text)


def upgrade(env: Path, home: Path) -> str:
    """Keep --listen and --live for the server, and every other line as it is. Returns what to tell."""
    text = env.read_text()
    old = {name: unquoted(value) for name, value in _SETTING.findall(text)}
    if "RECIPE" not in old:
        return ""
    words, of_server, of_run = iter(shlex.split(old.get("OPTIONS", ""))), list[str](), list[str]()
    for word in words:
        if word in _OF_THE_SERVER:
            of_server += [word, next(words, "")]
        else:
            (of_server if word.partition("=")[0] in _OF_THE_SERVER else of_run).append(word)
    out = f"runs/{old.get('RUN', '')}"
    command = ["vitalfed", "server", "federation", old["RECIPE"], "--out", out, "--resume", *of_run]
    handing = shlex.join(["sudo", "-u", "vitalfed", "env", "-C", str(home), *command])
    kept = _SETTING.sub(lambda found: re.sub(r"(?m)^", "# ", found[0]), text).rstrip("\n")
    env.write_text(f'{kept}\nSERVER_OPTIONS="{" ".join(of_server)}"\n')
    news = f"The service now stays up between runs, so {env} no longer names one."
    if (home / out / "metrics.json").exists():
        return f"{news} {home / out} is complete.\n"
    return f"{news}\n{home / out} is not complete. Once the service is up, go on with it:\n  {handing}\n"


if __name__ == "__main__":
    try:
        sys.stdout.write(upgrade(*map(Path, sys.argv[1:])))
    except ValueError as error:
        sys.stderr.write(f"{sys.argv[1]}: cannot be read: {error}. Mend it, and run the script again.\n")
        sys.exit(2)
