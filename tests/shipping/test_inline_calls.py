"""Programs that make I/O system calls with their own instructions, and those that do not."""

import glob
import json
import shutil
import subprocess
import sys

import pytest

from harness import build

SOURCE = r"""
    #include <sys/syscall.h>

    static KIND long call(long number, long a, long b, long c)
    {
    #ifdef __x86_64__
        __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c)
                         : "rcx", "r11", "memory");
        return number;
    #else
        register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b,
                      x2 __asm__("x2") = c;
        __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
        return x0;
    #endif
    }

    long transfer(int fd, char *data, long size)
    {
        long result;

        while ((result = call(FIRST, fd, (long)data, size)) == -4)
            continue;
        return call(SECOND, fd, (long)data, result);
    }

    int main(void) { return 0; }
"""
INLINE, OUTLINE = "inline __attribute__((always_inline))", "__attribute__((noinline))"
RUST = """
    fn main() {
        let (input, mut data) = (std::io::stdin(), [0u8; 9]);
        rustix::net::recv(&input, &mut data, rustix::net::RecvFlags::empty()).unwrap();
        rustix::io::write(&input, &data).unwrap();
    }"""
MANIFEST = """
    package = {name = "own", version = "0.1.0"}
    dependencies = {rustix = {version = "*", features = ["net"]}}"""


def compile_calls(path, *flags, compiler="gcc", kind=INLINE, calls=("read", "sendto")):
    subprocess.run([compiler, "-xc", "-", "-o", path, f"-DKIND={kind}", f"-DFIRST=SYS_{calls[0]}",
                    f"-DSECOND=SYS_{calls[1]}", *flags], input=SOURCE, text=True, check=True)
    return path


def findings(host, *programs):
    result = host.inspace("doctor", "--json", *programs, check=False)
    return [each for each in json.loads(result.text) if each["check"] == "program"]


@pytest.fixture
def host(net):
    return net.host("host", daemon=True)


@pytest.mark.parametrize("compiler", ["gcc", "clang", "aarch64-linux-gnu-gcc"])
def test_they_are_found_however_they_were_compiled(host, compiler):
    programs = [compile_calls(host.new_path(level), level, "-s", compiler=compiler, kind=kind)
                for level in ("-O0", "-O2", "-Os") for kind in (INLINE, OUTLINE)]
    details = [each["detail"] for each in findings(host, *programs)]
    assert len(details) == 6
    assert [each for each in details if "its own system calls (read, sendto)" not in each] == []


def test_run_warns_of_them_in_a_library(host):
    library = compile_calls(host.directory / "libown.so", "-O2", "-shared", "-fPIC")
    program = compile_calls(host.directory / "user", "-Wl,--no-as-needed,-rpath,$ORIGIN",
                            f"-L{host.directory}", "-lown", calls=("futex", "getpid"))
    warning = host.inspace("run", program).error_text
    assert f"warning: {program}: its library {library} makes its own system calls" in warning


def test_encryption_refuses_them_unless_forced(host):
    program = compile_calls(host.directory / "own", "-O2")
    refusal = host.inspace("run", "--encrypt=require", program, check=False)
    assert refusal.returncode == 126 and "--force" in refusal.error_text
    assert "warning" in host.inspace("run", "--peers=db", "--force", program).error_text


@pytest.mark.slow
@pytest.mark.unsanitized
@pytest.mark.parametrize("profile, directory", [("dev", "debug"), ("release", "release")])
def test_those_of_rustix_are_found(host, profile, directory):
    (host.directory / "src").mkdir()
    (host.directory / "src/main.rs").write_text(RUST)
    (host.directory / "Cargo.toml").write_text(MANIFEST)
    subprocess.run(["cargo", "build", "--quiet", "--offline", f"--profile={profile}",
                    "--config=source.crates-io.replace-with='debian'",
                    "--config=source.debian.directory='/usr/share/cargo/registry'"],
                   cwd=host.directory, check=True)
    (finding,) = findings(host, host.directory / "target" / directory / "own")
    assert finding["result"] == "warning" and "write, recvfrom" in finding["detail"]


def test_no_program_that_is_known_to_work_raises_an_alarm(host):
    programs = [
        "curl", "wget", "nginx", "haproxy", "ssh", "scp", "sshd", "git", "rsync", "socat", "nc",
        "redis-server", "redis-cli", "iperf3", "node", "java", "bash", sys.executable, build.CLI,
        "redis-benchmark", "vsftpd", "php", "microsocks", "torsocks", "tsocks", "fakeroot-tcp",
        *(glob.glob(f"/usr/lib/postgresql/*/bin/{name}")[0]
          for name in ("postgres", "psql", "pgbench")),
        compile_calls(host.directory / "other", "-O2", calls=("futex", "getpid")),
        *(compile_calls(host.directory / f"{compiler}-{kind}", f"-fsanitize={kind}",
                        compiler=compiler, calls=("futex", "getpid"))
          for compiler in ("gcc", "clang") for kind in ("address", "thread")),
    ]
    found = findings(host, *programs)
    assert len(found) == len(programs)
    assert [each["detail"] for each in found if each["result"] != "ok"] == []


def test_a_damaged_program_does_no_harm(host):
    whole = compile_calls(host.directory / "whole", "-O2").read_bytes()
    damaged = [whole[:size] for size in (64, 1000, 4200, len(whole) - 70)]
    damaged += [whole[:at] + b"\xff" * 8 + whole[at + 8:] for at in (32, 40, 56, len(whole) - 40)]
    paths = [shutil.copy(host.directory / "whole", host.new_path("damaged")) for _ in damaged]
    for path, contents in zip(paths, damaged):
        path.write_bytes(contents)
    assert len(findings(host, *paths)) == len(paths)
