"""Prints the package's copyright file: txn's licence, and those of the crates linked into it."""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).resolve().parent.parent
APACHE = "Apache License 2.0: see /usr/share/common-licenses/Apache-2.0."


def output(*words: str) -> str:
    return subprocess.run(words, cwd=SOURCE, check=True, stdout=subprocess.PIPE, text=True).stdout


def linked_crates() -> list[dict[str, Any]]:
    tree = output("cargo", "tree", "--locked", "--edges=normal,no-proc-macro", "--prefix=none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    host = output("rustc", "--print=host-tuple").strip()
    metadata = output(
        "cargo", "metadata", "--locked", "--format-version=1", f"--filter-platform={host}"
    )
    crates = json.loads(metadata)["packages"]
    return [c for c in crates if c["source"] and (c["name"], f"v{c['version']}") in linked]


def licence(crate: dict[str, Any]) -> str:
    """The text of its licence. Of a choice that includes the MIT licence, that one."""
    directory = Path(crate["manifest_path"]).parent
    files = sorted(
        path for path in directory.iterdir()
        if path.is_file() and path.name.upper().startswith(("LICEN", "COPYING", "NOTICE"))
    )
    if " AND " not in crate["license"]:
        files = [path for path in files if "MIT" in path.name.upper()] or files
    texts = [path.read_text(encoding="utf-8").strip() for path in files]
    texts = [APACHE if "TERMS AND CONDITIONS FOR USE" in text else text for text in texts]
    if not texts and not crate["authors"] and not crate["repository"]:
        sys.exit(f"{crate['name']} names no copyright holder: look it up")
    holders = ", ".join(crate["authors"]) or f"the authors of {crate['repository']}"
    return "\n\n".join(texts) or f"By {holders}. Licence: {crate['license']}."


def main() -> None:
    users: dict[str, list[str]] = defaultdict(list)
    for crate in linked_crates():
        users[licence(crate)].append(f"{crate['name']} {crate['version']} ({crate['license']})")
    print((SOURCE / "LICENSE").read_text(encoding="utf-8"))
    print("The programs include Rust's standard library, by the Rust Project Developers")
    print("(MIT OR Apache-2.0), and the crates below.")
    for text, crates in users.items():
        print("", "-" * 79, *crates, "", text, sep="\n")


if __name__ == "__main__":
    main()
