"""The interactive page, as a real browser draws it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from example_answers import AWKWARD_NAMES, answer


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_plot_interactive_draws_offline_and_keeps_names_as_text(tmp_path):
    answer("cloud").plot_interactive(
        "page.html", title=AWKWARD_NAMES[1], overlay=answer("equilibria")
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    page = (tmp_path / "page.html").as_uri()
    dom = subprocess.run([*command, page], capture_output=True, text=True, timeout=120).stdout
    assert not re.search(r"<script[^>]* src=", Path("page.html").read_text()[:2000])
    assert dom.count('<path class="point"') >= 101 and "<title>markup" not in dom
    labels = re.findall(r'<text class="[xy]title"[^>]*?(?:"[^"]*"[^>"]*)*>([^<]*)</text>', dom)
    assert labels == [name.replace("<", "&lt;").replace(">", "&gt;") for name in AWKWARD_NAMES]
