"""The man pages and completions agree with what the programs themselves say."""

import os
import pty
import re
import select
import subprocess

import pytest

from harness import build

MAN = build.SOURCE / "docs/man"
COMPLETIONS = build.SOURCE / "scripts/completions"

# What each shell needs in order to list its candidates, one a line, at a TAB.
SHELLS = {
    "bash": (["bash", "--norc", "-i"], f"""
        . /usr/share/bash-completion/bash_completion; . {COMPLETIONS}/inspace.bash
        report() {{ _inspace "$@"; printf '<%s>\\n' "${{COMPREPLY[@]}}" end; COMPREPLY=(); }}
        complete -F report inspace"""),
    "zsh": (["zsh", "-f", "-i"], f"""
        fpath=({COMPLETIONS} $fpath); autoload compinit; compinit -u -D
        compadd() {{
            if (( ! $@[(I)-[ADO]] )) {{ builtin compadd -O found "$@"; all+=($found) }}
            builtin compadd "$@"
        }}
        report() {{ local -a all found; _main_complete; printf '<%s>\\n' $all end }}
        zle -C report complete-word report; bindkey '^I' report"""),
}


def output_of(*argv):
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


def verbs():
    listing = output_of(build.CLI, "--help").split("Verbs:\n")[1].split("\n\n")[0]
    return {line.split()[0] for line in listing.splitlines()}


def flags(*command):
    return set(re.findall(r"^  (?:-\w, )?(--[a-z-]+)", output_of(*command, "--help"), re.M))


def manual(name):
    return re.sub(".\b", "", output_of("mandoc", "-Tascii", "-Owidth=1000", MAN / name))


def missing(words, text):
    return {word for word in words if not re.search(rf"(?<![\w-]){word}(?![\w-])", text)}


@pytest.fixture(params=SHELLS)
def complete(request, tmp_path):
    """Types a line and a TAB into a real shell, and returns the candidates."""
    argv, setup = SHELLS[request.param]
    (tmp_path / "setup").write_text(setup)
    terminal, inner = pty.openpty()
    shell = subprocess.Popen(["setsid", "--ctty", *argv], stdin=inner, stdout=inner, stderr=inner,
                             cwd=tmp_path, env={"PATH": os.defpath, "HOME": str(tmp_path)})

    def type_keys(keys):
        os.write(terminal, keys.encode())
        screen = ""
        while "<end>" not in screen:
            assert select.select([terminal], [], [], 30)[0], screen
            screen += os.read(terminal, 65536).decode()
        return set(re.findall(r"<([\w-]+)>", screen)) - {"end"}

    with shell:
        try:
            type_keys(". ./setup; printf '<%s>' end\n")
            yield lambda line: type_keys(f"\x15{line}\t")
        finally:
            shell.kill()
            os.close(terminal)
            os.close(inner)


def test_completion_offers_exactly_the_verbs_and_flags_of_help(complete):
    assert complete("inspace ") == verbs()
    assert complete("inspace --") == flags(build.CLI)
    for verb in verbs():
        assert complete(f"inspace {verb} --") == flags(build.CLI, verb), verb


def test_completion_knows_values_actions_and_commands(complete):
    assert complete("inspace run --mode ") == {"on", "auto", "handshake", "off"}
    assert complete("inspace --socket x service ") == {"enable", "disable"}
    assert complete("inspace whitelist fl") == {"flush"}
    assert "uname" in complete("inspace run --only=:80 --mode auto unam")
    assert "uname" in complete("inspace systemd-run --unit x -- unam")


@pytest.mark.parametrize("page", ["inspace.1", "inspace.7", "inspaced.8"])
def test_the_pages_are_well_formed(page):
    assert output_of("mandoc", "-Tlint", "-Wwarning", MAN / page) == ""


def test_the_commands_page_has_every_verb_and_flag():
    words = verbs().union(flags(build.CLI), *(flags(build.CLI, verb) for verb in verbs()))
    assert not missing(words, manual("inspace.1"))


def test_the_daemons_page_has_every_flag_and_key():
    keys = re.findall(r'X\(\w+, "([a-z-]+)"', (build.SOURCE / "daemon/base/config.h").read_text())
    assert keys and not missing(flags(build.DAEMON).union(keys), manual("inspaced.8"))


def test_the_overview_has_every_variable_and_socket_option():
    names = re.findall(r"INSPACE_[A-Z_]+", output_of(build.CLI, "run", "--help"))
    names += re.findall(r"#define (INSPACE_\w+) \d+ ",
                        (build.SOURCE / "include/inspace.h").read_text())
    assert "INSPACE_INFO" in names and not missing(names, manual("inspace.7"))
