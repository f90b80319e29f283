"""Solves and installs conda-forge environments with py-rattler, for machines that have no conda client.

    conda_forge.py install LOCK PREFIX
    conda_forge.py lock ENVIRONMENT.yml FOLDER [PLATFORM]...

This runs before the project's own Python is there, so it keeps to Python 3.10.

A lock has one package on each line, in the order of installing: its platform, its file name (which is its name, version
and build) and its SHA-256. The client supplies the channel's address, so a mirror serves as well.
"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml
from rattler.exceptions import InstallerError, SolverError

CHANNEL = "conda-forge"

# The oldest systems that each lock must run on. They are given, so that no lock depends on the machine that made it.
SYSTEMS = {
    "linux-64": {"__linux": "4.18", "__glibc": "2.28", "__archspec": "x86_64"},
    "linux-aarch64": {"__linux": "4.18", "__glibc": "2.28", "__archspec": "aarch64"},
    "osx-64": {"__osx": "13.0", "__archspec": "x86_64"},
    "osx-arm64": {"__osx": "13.0", "__archspec": "m1"},
}


def _virtual_packages(platform: str) -> list[rattler.GenericVirtualPackage]:
    packages = []
    for name, value in {"__unix": "0", **SYSTEMS[platform]}.items():
        version, build = ("1", value) if name == "__archspec" else (value, "0")
        parts = rattler.PackageName(name), rattler.Version(version), rattler.BuildString(build)
        packages.append(rattler.GenericVirtualPackage(*parts))
    return packages


async def lock(environment: str, folder: str, *platforms: str) -> None:
    """Write a lock for each platform on which the environment resolves."""
    specs = yaml.safe_load(Path(environment).read_text(encoding="utf-8"))["dependencies"]
    for platform in platforms or SYSTEMS:
        path = Path(folder, f"{platform}.lock")
        try:
            records = await rattler.solve(
                [CHANNEL], specs, platforms=[platform, "noarch"], virtual_packages=_virtual_packages(platform)
            )
        except SolverError as problem:
            if platforms:
                sys.exit(f"{platform} does not resolve: {problem}")
            print(f"{platform} does not resolve, so its lock is left as it was: {problem}", file=sys.stderr)
            continue
        by_name = {record.name.normalized: record for record in records}
        ordered = [by_name[each.name.normalized] for each in rattler.PackageRecord.sort_topologically(records)]
        lines = [f"{record.subdir}/{record.file_name}#{record.sha256.hex()}\n" for record in ordered]
        path.write_text("".join(lines), encoding="ascii")
        print(f"{platform}: {len(records)} packages, {sum(record.size for record in records) / 1e6:.0f} MB")


def _record(line: str) -> rattler.RepoDataRecord:
    path, checksum = line.split("#")
    platform, file_name = path.split("/")
    name, version, build = file_name.removesuffix(".conda").removesuffix(".tar.bz2").rsplit("-", 2)
    package = rattler.PackageRecord(
        name, version, rattler.BuildString(build), 0, platform, sha256=bytes.fromhex(checksum)
    )
    address = rattler.Channel(CHANNEL).base_url
    return rattler.RepoDataRecord(package, file_name, address + path, address)


class _Progress(rattler.InstallerReporter):
    """A line for each tenth of the packages, for a log file, in which rattler's own bars show nothing."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._done = 0

    def on_transaction_operation_complete(self, operation: int) -> None:
        self._done += 1
        if self._done % max(self._total // 10, 1) == 0:
            print(f"{self._done} of {self._total} packages", file=sys.stderr, flush=True)


async def install(lock_file: str, prefix: str) -> None:
    records = [_record(line) for line in Path(lock_file).read_text(encoding="ascii").split()]
    reporter = None if sys.stderr.isatty() else _Progress(len(records))
    await rattler.install(records, prefix, reporter=reporter)


if __name__ == "__main__":
    try:
        asyncio.run({"install": install, "lock": lock}[sys.argv[1]](*sys.argv[2:]))
    except KeyboardInterrupt:
        sys.exit(130)
    except InstallerError as problem:
        sys.exit(f"The packages could not be installed: {problem}. Check the network and the disk, and run this again.")
