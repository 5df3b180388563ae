"""What scripts depend on. Each test asks both releases, so the old one defines what is wanted."""

import json
import os
import re

import pytest
from harness import CRAWL, NEW, OLD, RELEASE, run, wait_for


def lacks(old, new, same_values, path=""):
    """The paths in the JSON `old` that `new` has not, or has with another type or value."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{path}.{key}", value, new.get(key, ...)) for key, value in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(f"{path}[{at}]", *pair) for at, pair in enumerate(zip(old, new, strict=True))]
    else:
        # A null does not tell what type the field has otherwise.
        has_its_type = new is not ... if old is None else type(old) is type(new)
        is_kept = old == new if same_values or isinstance(old, list) else has_its_type
        return [] if is_kept else [f"{path}: {old!r} became {new!r}"]
    return [found for at, one, other in pairs for found in lacks(one, other, same_values, at)]


def both(*words, **how):
    return [run(binary, *words, **how) for binary in [OLD, NEW]]


def commands(*path):
    yield path
    section = run(OLD, *path, "--help").stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (?!help)(\S+)", section, re.MULTILINE):
        yield from commands(*path, name)


@pytest.mark.parametrize("path", [*commands(), ("umount",)], ids=" ".join)
def test_commands_and_flags(path):
    pattern = r"^ +(?:(-\w), )?(--[\w-]+)( <)?"
    old, new = (set(re.findall(pattern, ran.stdout, re.MULTILINE)) for ran in both(*path, "--help"))
    assert old and old <= new


@pytest.mark.parametrize(
    "words",
    [
        *["", "--version", "help mount", "nonsense", "init", "init a", "init a a", "init a absent", "init a full"],
        *["init --code nonsense a b", "init --tolerate 2 a b", "init --code mirror:n=2 --tolerate 1 a b"],
        *["mount a", "mount a b mnt", "mount -o nonsense a b mnt", "mount -o salvage a b mnt", "mount --config absent"],
        *["unmount mnt", "unmount --if-dead mnt", "status mnt", "status a b", "status --json --watch mnt", "scrub a b"],
        *["replace mnt 0 a", "add mnt a", "remove mnt 0", "recode mnt", "recode mnt --tolerate 1", "pause mnt"],
        *["plan", "plan --disks 1", "plan --disks 65", "plan 4T lots", "plan --disks 4 --tolerate 4", "codes list"],
        *["codes show nonsense", "completions zsh", "completions fish", "completions nonsense", "test-hook -o ro"],
    ],
)
def test_exit_codes(tmp_path, words):
    for name in ["a", "b", "mnt", "full/file"]:
        (tmp_path / name).mkdir(parents=True)
    old, new = both(*words.split(), cwd=tmp_path, exits=None)
    assert old.returncode == new.returncode, old.stderr + new.stderr


def test_mount_options_and_config_keys(tmp_path):
    source = (RELEASE / "src/daemon/settings.rs").read_text()
    arms = source.partition("match key {")[2].partition("_ => return Ok(false)")[0]
    names = re.findall(r'"(\w+)"', " ".join(re.findall(r'^ {12}(".*?) =>', arms, re.MULTILINE)))
    ignored = re.findall(r"\w+", re.search(r'IGNORED: &str = "(.*?)"', source, re.DOTALL)[1])
    values = ["true", "off", "mmap", "direct", "1.5 GiB", "50 MB/s", "unlimited", "1h30m", "weekly", "5%", "/bin/true"]
    config, accepted = tmp_path / "pool.toml", set()
    for name, value in ((name, value) for name in names for value in values):
        config.write_text(f'disks = ["/a"]\nmountpoint = "/b"\noptions = "ro"\n{name} = "{value}"\n')
        for words in [["-o", f"ro,{name}={value}"], ["--config", config]]:
            if run(OLD, "test-hook", *words, "-o", "hook=/bin/true", exits=None).returncode == 0:
                run(NEW, "test-hook", *words, "-o", "hook=/bin/true")
                accepted.add(name)
    assert len(accepted) > 20 and set(names) - accepted == {"remount"}
    both("test-hook", "-o", ",".join([*ignored, "x-systemd.after=a", "hook=/bin/true"]))


def test_every_code_keeps_its_parity_checks():
    specs = set(re.findall(r"[a-z-]+:[a-z]+=\d(?:[=,:+]?\w)*", run(OLD, "codes", "list").stdout))
    for disks in range(2, 25):
        specs |= {code["spec"] for code in json.loads(run(OLD, "plan", "--json", "--disks", disks).stdout)["choices"]}
    assert len(specs) > 50
    for spec in sorted(specs):
        old, new = (json.loads(ran.stdout) for ran in both("codes", "show", "--json", spec))
        assert lacks(old, new, same_values=True) == [], spec


@pytest.mark.parametrize("words", ["--disks 4", "--disks 8", "--disks 12 --tolerate 3", "4T 4T 8T 8T 8T"])
def test_the_fields_of_plan(words):
    old, new = (json.loads(ran.stdout) for ran in both("plan", "--json", *words.split()))
    for plan in [old, new]:
        plan["choices"] = plan["choices"][:1]
    assert lacks(old, new, same_values=False) == []


def observe(volume, binary):
    """Takes a new volume through every kind of event, and gives what scripts would have seen."""
    hook, events = volume.home / "hook", volume.home / f"events{len(volume.loops)}"
    hook.write_text(f'#!/bin/sh\nenv | grep ^BLRCFS_ >"{events}/.$$" && mv "{events}/.$$" "{events}/$BLRCFS_EVENT"\n')
    hook.chmod(0o755)
    events.mkdir()
    volume.disks, options, seen = [], f"hook={hook},low_space=95%", {}

    def look(name, event):
        wait_for((events / event).exists)
        seen[name] = volume.status()

    run(binary, "test-hook", "-o", options)
    run(binary, "mount", "-o", options, events, volume.mnt, exits=(1,))
    volume.start(binary, 2, "mirror:n=2", options, mib=24)
    look("healthy", "space-low")
    volume.unmount()

    link = volume.home / f"late{len(volume.loops)}"
    volume.serve(binary, "-o", f"{options},degraded", volume.disks[0], link, volume.mnt)
    look("degraded", "protection-dropped")
    link.symlink_to(volume.disks[1])
    wait_for((events / "protection-restored").exists)
    volume.unmount()

    largest = max((volume.disks[0] / "shards").iterdir(), key=lambda shard: shard.stat().st_size).stem
    for disk, size in zip(volume.disks, [400_000, 10], strict=True):
        with next((disk / "shards").glob(f"{largest}.*")).open("r+b") as shard:
            os.pwrite(shard.fileno(), b"x" * size, 1 << 20)
    volume.mount(binary, options)
    seen["scrub"] = json.loads(volume.command("scrub --json", exits=(4,)).stdout)
    wait_for(lambda: volume.status()["damaged_files"] and volume.status()["damaged_files_complete"])
    wait_for((events / "disk-failing").exists)
    wait_for((events / "data-lost").exists)
    look("failed", "job-ended")
    volume.unmount()

    volume.mount(binary, CRAWL)
    volume.command("scrub --background")
    volume.wait_for_progress("scrub")
    volume.command("pause")
    seen["job"] = volume.status()["job"]
    metrics = volume.command("status --prometheus", exits=(4,)).stdout
    volume.unmount()
    seen["unmounted"] = json.loads(run(binary, "status", "--json", *volume.disks, exits=(4,)).stdout)

    names = {re.sub(r'="[^"]*"| \d+$', "", line) for line in metrics.splitlines() if not line.startswith("# HELP")}
    variables = {path.name: dict(re.findall(r"(\w+)=(.*)", path.read_text())) for path in events.glob("[a-z]*")}
    return seen, names, variables


def test_json_metrics_and_hook_variables(volume):
    (old_json, old_metrics, old_hooks), (new_json, new_metrics, new_hooks) = (observe(volume, it) for it in [OLD, NEW])
    assert lacks(old_json, new_json, same_values=False) == []
    assert len(old_metrics) == 40 and old_metrics <= new_metrics
    assert len(old_hooks) == 8
    assert lacks(old_hooks, new_hooks, same_values=False) == []
    for event, variables in old_hooks.items():
        for name in {"BLRCFS_SEVERITY", "BLRCFS_MOUNTPOINT", "BLRCFS_JOB", "BLRCFS_DISK_INDEX"} & set(variables):
            assert new_hooks[event][name] == variables[name], event
