"""How soon the app answers, in a real browser: python -m benchmarks.app

Each turn starts a server with an empty cache, and gives it the time that a user takes to find a file.
"""

import os
import tempfile
import time
from statistics import median

from playwright.sync_api import Page

from benchmarks.browser import chromium, chromium_path, new_page, running_app, settle
from benchmarks.first_answers import TURNS, seconds_of
from benchmarks.workloads import print_table
from jaxalt.data.examples import example_files

_FINDING_A_FILE_SECONDS = 4
_SLIDERS = ("temp_c in use", "Share failed", "Time", "Confidence level")
_MOVES = 3
_PARTS = ("the sentence and the tables", "the first plot", "all the plots")


def seconds_until(page: Page, selector: str, start: float) -> float:
    page.wait_for_function("selector => document.querySelector(selector)", arg=selector)
    return time.perf_counter() - start


def first_answer(page: Page) -> float:
    time.sleep(_FINDING_A_FILE_SECONDS)
    start = time.perf_counter()
    page.set_input_files("#file", example_files("motorettes")[0])
    return seconds_until(page, "#sentences", start)


def moved_control(page: Page, name: str) -> tuple[float, float, float]:
    """The seconds until the sentence and the tables, the first plot, and all the plots are new."""
    start = time.perf_counter()
    page.get_by_label(f"{name}, slider").press("ArrowRight" if name == "Time" else "ArrowLeft")
    parts = ("#answer:not(.stale)", "#answer-plots > :not(.stale)", "body:not(.busy)")
    answer, first_plot, all_plots = (seconds_until(page, part, start) for part in parts)
    return answer, first_plot, all_plots


def main() -> None:
    if chromium_path() is None:
        raise SystemExit("This benchmark needs Chromium on the PATH.")
    first_ratios = []
    moves = []
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for turn in range(TURNS):
            unit = median(seconds_of(["-c", "import jax"], folder, "unused") for _ in range(3))
            with running_app(JAXALT_CACHE=os.path.join(folder, f"cache-{turn}")) as address:
                page = new_page(browser, address)
                first_ratios.append(first_answer(page) / unit)
                page.get_by_role("button", name="3 Answer").click()
                settle(page)
                moves += [moved_control(page, name) for name in _SLIDERS for _ in range(_MOVES)]
                page.close()
    rows = [["first answer, as times `import jax`", f"{median(first_ratios):.1f}", f"{max(first_ratios):.1f}"]]
    for part, seconds in zip(_PARTS, zip(*moves, strict=True), strict=True):
        rows.append([f"moved control, seconds to {part}", f"{median(seconds):.2f}", f"{max(seconds):.2f}"])
    print_table(["", "median", "slowest"], rows)


if __name__ == "__main__":
    main()
