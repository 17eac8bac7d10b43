"""The package and `meson install`, on throwaway machines that run a real systemd."""

import json
import re

import pytest

from shipping.machine import boot, eventually, fetch, serve_page

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.unsanitized]

UPGRADED = ("a page", "upgraded")
DROP_IN = "/etc/systemd/system/{}.service.d/zz-inspace.conf"
INSTALLED = [
    "bin/inspace", "sbin/inspaced", "lib/*/libinspace.so", "lib/*/inspace/inspace-relay",
    "lib/*/inspace/inspace-cipher.so",
    "include/inspace.h", "lib/*/pkgconfig/inspace.pc", "lib/systemd/system/inspaced.service",
    "lib/systemd/system/inspaced.socket", "lib/sysusers.d/inspace.conf",
    "share/man/man1/inspace.1*", "share/man/man7/inspace.7*", "share/man/man8/inspaced.8*",
    "share/bash-completion/completions/inspace", "share/zsh/*/_inspace",
]


def assert_installed(machine, prefix):
    machine.sh(f"cd {prefix}; ls {' '.join(INSTALLED)}")


@pytest.fixture
def bare(shared):
    with boot(shared) as machine:
        machine.sh("useradd -m member; useradd -m outsider")
        yield machine
        print(machine.sh("journalctl --no-pager -n 40").stdout)


@pytest.fixture
def machine(bare):
    """With the package, but not the clone that it came from."""
    bare.sh("rm -f /etc/dpkg/dpkg.cfg.d/*; dpkg -i /mnt/inspace.deb; umount /mnt/ -l")
    bare.sh("usermod -aG inspace member")
    return bare


def test_the_package_has_everything_and_passes_lintian(bare):
    bare.sh("lintian --allow-root --fail-on error,warning /mnt/inspace.deb")
    bare.sh("rm -f /etc/dpkg/dpkg.cfg.d/*; dpkg -i /mnt/inspace.deb")
    assert_installed(bare, "/usr")
    bare.sh("systemd-analyze verify inspaced.socket inspaced.service")
    bare.write("/tmp/a.c", "#include <inspace.h>\nint main(void) { return !SOL_INSPACE; }")
    bare.sh("cc $(pkgconf --cflags --libs inspace) -o /tmp/a /tmp/a.c; /tmp/a")
    bare.sh("test -f $(pkgconf --variable=preload inspace)")


def test_a_bare_preload_works_for_root_and_members_and_others_are_told_why_not(machine):
    serve_page(machine)
    assert fetch(machine) == UPGRADED
    assert fetch(machine, user="member") == UPGRADED
    assert fetch(machine, url="http://[::1]:81/", user="member") == UPGRADED
    assert fetch(machine, "inspace run", user="member") == UPGRADED
    machine.sh("inspace doctor", user="member")

    assert fetch(machine, user="outsider") == ("a page", "no-permission")
    on_terminal = "script -qec 'LD_PRELOAD=libinspace.so curl -s 127.0.0.1:81' /dev/null"
    assert "group inspace" in machine.sh(on_terminal, user="outsider").stdout
    remedy = "usermod -aG inspace outsider"
    assert remedy in machine.sh("inspace run true", user="outsider").stderr
    assert remedy in machine.sh("inspace doctor", user="outsider", check=False).stdout


def test_the_daemon_starts_on_first_use_with_few_privileges(machine):
    assert machine.show("inspaced.service", "ActiveState") == "inactive"
    machine.sh("inspace status")
    eventually(lambda: machine.show("inspaced.service", "SubState") == "running", "readiness")
    pid = machine.show("inspaced.service", "MainPID")
    status = dict(re.findall(r"(\w+):\t(\w+)", machine.sh(f"cat /proc/{pid}/status").stdout))
    assert status["Uid"] == machine.sh("id -u inspace").stdout.strip() != "0"
    assert machine.sh(f"capsh --decode={status['CapBnd']}").stdout.strip().endswith(
        "=cap_net_bind_service,cap_net_admin,cap_net_raw")
    assert (status["NoNewPrivs"], status["Seccomp"]) == ("1", "2")
    machine.sh("systemd-analyze security --threshold=25 inspaced.service")


def test_the_daemon_reloads_and_comes_back_with_its_pins(machine):
    machine.sh("inspace whitelist add 127.0.0.1:81")
    serve_page(machine)
    machine.sh("echo 'enabled = no' >>/etc/inspace/inspaced.conf; systemctl reload inspaced")
    eventually(lambda: fetch(machine) == ("a page", "host-off"), "the reload")

    machine.sh("sed -i '$d' /etc/inspace/inspaced.conf; systemctl kill -s KILL inspaced.service")
    eventually(lambda: machine.show("inspaced.service", "NRestarts") == "1", "the restart")
    (entry,) = json.loads(machine.sh("inspace whitelist list --json").stdout)
    assert (entry["port"], entry["state"]) == (81, "upgraded")


def test_a_typo_fails_a_reload_and_a_restart_but_spares_the_socket(machine):
    serve_page(machine)
    machine.sh("rm -f /bin/kill; systemctl reload inspaced")  # as without procps
    eventually(lambda: machine.succeeds("journalctl -u inspaced | grep reloaded"), "the reload")
    machine.sh("echo 'enabeld = no' >>/etc/inspace/inspaced.conf")
    assert not machine.succeeds("systemctl reload inspaced")
    assert "'enabeld' is not a setting" in machine.sh("inspace doctor", check=False).stdout
    assert fetch(machine) == UPGRADED

    for _ in range(8):  # past systemd's usual limit of starts
        assert not machine.succeeds("systemctl restart inspaced")
        assert fetch(machine)[0] == "a page"
    assert machine.show("inspaced.socket", "ActiveState") == "active"
    machine.sh("sed -i '$d' /etc/inspace/inspaced.conf")
    eventually(lambda: machine.succeeds("inspace doctor"), "the daemon to come back")


def test_the_daemon_sees_the_address_rules_of_another_users_unit(machine):
    listen = "python3 -c 'import socket; socket.create_server((\"\", 8000))'"
    run = "inspace systemd-run --quiet --wait --pipe --log stdout --uid=outsider"
    assert json.loads(machine.sh(f"{run} -- {listen}").stdout)["outcome"] == "upgraded"
    log = machine.sh(f"{run} -p IPAddressDeny=192.0.2.1 -- {listen}").stdout
    assert json.loads(log)["reason"] == "cgroup-rules"


def test_a_transient_unit_takes_the_flags_of_run(machine):
    run = "inspace systemd-run --mode auto --wait --only=:80 --pipe --require --quiet --"
    variables = machine.sh(f"INSPACE_MODE=off {run} env").stdout.split()
    assert {"INSPACE_MODE=auto", "INSPACE_ONLY=:80", "INSPACE_REQUIRE=1"} <= set(variables)
    machine.sh("inspace systemd-run --encrypt try true")
    for arguments in "--require shfmt", "-E INSPACE_REQUIRE=yes -- shfmt", \
            "--peers db -p UnsetEnvironment=LD_PRELOAD -- true":
        result = machine.sh(f"inspace systemd-run {arguments}", check=False)
        assert result.returncode == 126 and "refused" in result.stderr, arguments


def test_a_transient_unit_gets_the_library_and_the_group(machine):
    serve_page(machine)
    run = "inspace systemd-run --quiet --wait --pipe"
    assert fetch(machine, f"{run} -p DynamicUser=yes --") == UPGRADED
    assert fetch(machine, f"{run} --uid=outsider --") == UPGRADED
    assert fetch(machine, "inspace systemd-run --quiet --scope --") == UPGRADED
    for option in "-E LD_PRELOAD=libm.so.6", "--property=Environment=LD_PRELOAD=libm.so.6":
        preload = machine.sh(f"{run} {option} -- printenv LD_PRELOAD").stdout
        assert re.fullmatch(r"libm.so.6:/usr/lib/.*/libinspace.so\n", preload)
    assert machine.sh(f"{run} -- sh -c 'exit 7'", check=False).returncode == 7
    assert machine.sh(f"{run} true", check=False).returncode == 2


def test_a_private_daemon_in_a_container_has_the_hosts_identity(machine):
    inside = "unshare --net sh -c 'ip link set lo up; inspace run inspace {}'"
    key = machine.sh("inspace key").stdout
    assert machine.sh(inside.format("key")).stdout == key != ""
    machine.sh(inside.format("doctor"))
    eventually(lambda: not machine.succeeds("ls -d /tmp/inspace-*"), "the private daemons to go")

    machine.sh("systemctl stop inspaced.socket inspaced.service; rm -r /var/lib/inspace")
    assert len({key, *(machine.sh("inspace run inspace key").stdout for _ in range(2))}) == 2


def test_a_users_own_manager_runs_units_with_the_library(machine):
    serve_page(machine)
    machine.sh("systemctl start user@$(id -u member); "
               "install -d -o member /run/user/$(id -u member)")
    own = "HOME=/home/member XDG_RUNTIME_DIR=/run/user/$(id -u)"
    machine.sh(f"""export {own}; mkdir -p ~/.config/systemd/user
        printf '[Service]\\nType=oneshot\\nExecStart=curl -s 127.0.0.1:81' \
            >~/.config/systemd/user/get.service
        inspace service --user enable get --log ~/service.log
        systemctl --user start get
        grep -q upgraded ~/service.log
        INSPACE_LOG=~/run.log inspace systemd-run --user -p Type=oneshot -- curl -s 127.0.0.1:81
        grep -q upgraded ~/run.log""", user="member")


def test_the_drop_in_upgrades_debians_nginx_and_can_be_removed(machine):
    url = "http://127.0.0.1/"
    machine.sh("inspace service enable nginx; systemctl restart nginx")
    page, outcome = fetch(machine, url=url)
    assert outcome == "upgraded" and page == machine.sh(f"curl -fsS {url}").stdout

    # Its workers lack the group.
    for restart in ("systemctl restart inspaced.socket inspaced",
                    "systemctl kill -s KILL inspaced; systemctl restart inspaced"):
        machine.sh(restart)
        eventually(lambda: json.loads(
            machine.sh("inspace status --json").stdout)["counters"]["listeners"] == 2, "nginx")
        assert fetch(machine, url=url) == (page, "upgraded")

    machine.sh("inspace service disable nginx; systemctl restart nginx")
    assert fetch(machine, url=url) == (page, "legacy")
    assert not machine.succeeds("test -e /etc/systemd/system/nginx.service.d")
    assert "was not enabled" in machine.sh("inspace service disable nginx").stdout


def test_the_drop_in_keeps_the_units_preload_and_takes_text_as_text(machine):
    machine.write("/etc/systemd/system/show@.service", """
        [Service]
        Type=oneshot
        User=outsider
        Environment=LD_PRELOAD=libm.so.6 "OTHER=a b"
        ExecStart=sh -c 'env -0 >/tmp/environment; id -Gn >/tmp/groups'""")
    log = '/tmp/é "%n" $x \\\nUser=root'
    for _ in range(2):
        machine.sh(f"inspace service enable show@ --mode auto --log '{log}'")
    machine.sh("systemctl start show@one")
    variables = machine.sh("cat /tmp/environment").stdout.split("\0")
    assert {f"INSPACE_LOG={log}", "INSPACE_MODE=auto", "OTHER=a b"} <= set(variables)
    assert any(re.fullmatch(r"LD_PRELOAD=libm.so.6:[^:]*/libinspace.so", v) for v in variables)
    assert machine.sh("cat /tmp/groups").stdout == "outsider inspace\n"


def test_service_refuses_what_it_should_not_touch(machine):
    machine.sh(f"install -D /etc/passwd {DROP_IN.format('dbus')}")
    for arguments, user, status, message in [
        ("enable no-such", None, 1, "no unit no-such.service"),
        ("enable inspaced", None, 1, "its own library"),
        ("enable ../nginx", None, 2, "not the name of a service"),
        ("enable dbus.socket", None, 2, "not the name of a service"),
        ("disable dbus", None, 1, "not written by this command"),
        ("enable nginx", "member", 4, "try sudo"),
    ]:
        result = machine.sh(f"inspace service {arguments}", user, check=False)
        assert result.returncode == status and message in result.stderr, arguments
    assert machine.sh("find /etc/systemd -name '*inspace.conf'").stdout.split() == [
        DROP_IN.format("dbus")]


def test_service_warns_of_units_that_cannot_upgrade(machine):
    machine.write("/etc/systemd/system/shut.service", """
        [Service]
        ExecStart=shfmt
        PrivateNetwork=yes
        RestrictAddressFamilies=AF_INET""")
    warnings = machine.sh("inspace service enable shut").stderr
    assert all(word in warnings for word in ["Go program", "PrivateNetwork", "AF_UNIX"])
    assert machine.sh("inspace service enable nginx").stderr == ""


def test_service_names_each_setting_that_defeats_it(machine):
    machine.sh("echo LD_PRELOAD=libm.so.6 >/etc/mine")
    for setting, keeps_library_out in [
        ("NoExecPaths=/", True), ("RootDirectory=/srv", True), ("InaccessiblePaths=/usr", True),
        ("UnsetEnvironment=LD_PRELOAD", True), ("EnvironmentFile=-/etc/mine", True),
        ("NetworkNamespacePath=/run/netns/x", False), ("TemporaryFileSystem=/run:ro", False),
    ]:
        machine.write("/etc/systemd/system/odd.service", f"[Service]\nExecStart=true\n{setting}")
        machine.sh("systemctl daemon-reload")
        strict = machine.sh("inspace service enable --require odd", check=False)
        assert strict.returncode == keeps_library_out != machine.succeeds(
            f"test -e {DROP_IN.format('odd')}"), setting
        warning = machine.sh("inspace service enable odd; inspace service disable odd").stderr
        assert f"warning: {setting.partition('=')[0]}= of odd.service" in warning

    machine.write("/etc/systemd/system/odd.service",
                  "[Service]\nExecStart=true\nNoExecPaths=/\nExecPaths=/usr\nUnsetEnvironment=X")
    assert machine.sh("systemctl daemon-reload; inspace service enable odd").stderr == ""
    assert "masked" in machine.sh("systemctl mask -q nginx; inspace service enable nginx").stderr


def test_service_sees_an_environment_file_lower_its_settings(machine):
    machine.write("/etc/systemd/system/odd.service",
                  "[Service]\nExecStart=true\nEnvironmentFile=-/etc/mine.*")
    machine.sh("systemctl daemon-reload")
    for line, refused in [("INSPACE_ENCRYPT=try", True), (" INSPACE_PEERS = ", True),
                          ('INSPACE_ENCRYPT="trusted"', False), ("#INSPACE_PEERS=all", False),
                          ("INSPACE_LOG=stderr", False)]:
        machine.write("/etc/mine.env", f"OTHER=1\n{line}\n")
        result = machine.sh("inspace service enable --encrypt trusted --peers db odd", check=False)
        assert result.returncode == refused == ("EnvironmentFile=" in result.stderr), line


def test_a_unit_that_cannot_be_judged_is_encrypted_only_by_force(machine):
    for command, user in [
        ("env -u XDG_RUNTIME_DIR HOME=/home/member inspace service enable --user {} web", "member"),
        ("inspace systemd-run {} --machine=.host -- /bin/true", None),
    ]:
        refusal = machine.sh(command.format("--peers db"), user, check=False)
        assert refusal.returncode != 0 and "--force" in refusal.stderr, command
        for flags in "--peers db --force", "--require":
            assert "warning" in machine.sh(command.format(flags), user).stderr


def test_service_resolves_an_alias_and_makes_no_ordering_cycle(machine):
    machine.write("/etc/systemd/system/early.service", """
        [Unit]
        DefaultDependencies=no
        Before=sysinit.target
        [Service]
        ExecStart=true
        [Install]
        Alias=soon.service
        WantedBy=sysinit.target""")
    result = machine.sh("systemctl enable -q early; inspace service enable soon")
    assert DROP_IN.format("early") in result.stdout and "DefaultDependencies" in result.stderr
    verdict = machine.sh("systemd-analyze verify --man=no sockets.target early.service",
                         check=False)
    assert "cycle" not in verdict.stderr
    assert DROP_IN.format("early") in machine.sh("inspace service disable early").stdout


def test_a_socket_activated_service_starts_with_its_socket(machine):
    for name, socket in ("web", "ListenStream=82"), ("each", "ListenStream=83\nAccept=yes"):
        machine.write(f"/etc/systemd/system/{name}.socket", f"[Socket]\n{socket}")
    for name in "web", "each@":
        machine.write(f"/etc/systemd/system/{name}.service", "[Service]\nExecStart=sleep 60")
    machine.sh("systemctl start web.socket; inspace service enable web; "
               "systemctl restart web.socket")
    eventually(lambda: machine.succeeds("inspace probe 127.0.0.1:82"), "an upgraded listener")
    assert "restart web.socket" in machine.sh("inspace service disable web").stdout
    machine.sh("test ! -e /etc/systemd/system/web.socket.d")

    assert "Accept=yes" in machine.sh("inspace service enable each@").stderr
    assert not machine.succeeds("inspace service enable --encrypt require each@")


def test_the_package_upgrades_in_place_and_purges_cleanly(bare):
    bare.sh("dpkg -i /mnt/inspace.deb; inspace whitelist add 127.0.0.1:9")
    first = bare.show("inspaced.service", "MainPID")
    bare.sh("echo '# mine' >>/etc/inspace/inspaced.conf; dpkg -i /mnt/inspace.deb")
    bare.sh("grep mine /etc/inspace/inspaced.conf; inspace whitelist show 127.0.0.1:9")
    assert bare.show("inspaced.service", "MainPID") not in (first, "0")

    bare.sh("dpkg --purge inspace")
    assert bare.show("inspaced.service", "MainPID") == "0"
    assert bare.sh("find /etc /run /usr/bin /usr/sbin /var/lib -maxdepth 4 -name '*inspace*'"
                   ).stdout == ""


def test_meson_installs_a_fresh_clone(bare):
    bare.sh("""git clone -q file:///mnt/inspace /tmp/clone; cd /tmp/clone
        meson setup build -Dtests=disabled
        meson install -C build --destdir /tmp/stage""", timeout=900)
    assert_installed(bare, "/tmp/stage/usr/local")
    assert not bare.succeeds("getent passwd inspace || test -e /etc/inspace")

    # A staged tree runs where it stands, with private daemons.
    staged = "/tmp/stage/usr/local/bin/inspace run"
    serve_page(bare, staged)
    assert fetch(bare, staged) == UPGRADED
    bare.sh("kill $(cat /tmp/nginx.pid)")
    eventually(lambda: not bare.succeeds("ls -d /tmp/inspace-*"), "the private daemons to go")

    bare.sh("""meson install -C /tmp/clone/build; echo '# mine' >>/etc/inspace/inspaced.conf
        meson install -C /tmp/clone/build; grep mine /etc/inspace/inspaced.conf
        rm -r /tmp/clone /tmp/stage; usermod -aG inspace member""")
    assert_installed(bare, "/usr/local")
    serve_page(bare)
    assert fetch(bare, user="member") == UPGRADED


def test_a_fresh_install_gives_its_key_and_takes_a_peer(machine):
    peer = "pOCSkrZRwni5dyxWn1+puxPZBrRqtoyd+dwrRAn4ogk="
    assert machine.show("inspaced.service", "ActiveState") == "inactive"
    key = machine.sh("inspace key", user="member").stdout
    assert len(key) == 45
    assert machine.sh("stat -c %U:%a /var/lib/inspace/host-key").stdout == "inspace:600\n"
    assert machine.sh(f"inspace peers add db {peer}", user="member", check=False).returncode == 4

    machine.sh(f"inspace peers add db {peer}; systemctl restart inspaced.service")
    assert machine.sh("inspace key").stdout == key
    assert peer in machine.sh("inspace peers", user="member").stdout
