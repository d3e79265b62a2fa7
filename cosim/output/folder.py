"""The files that `--out` writes when a run is complete."""

from pathlib import Path

from cosim.inputs.files import write_atomically, writing
from cosim.output.latex import latex_table
from cosim.output.overview import overview
from cosim.output.plots import save_figure
from cosim.output.series_plots import further_figures
from cosim.output.sheets import write_csv
from cosim.output.trace_plot import trace_plot
from cosim.results.archive import save_results
from cosim.results.model import Results
from cosim.results.rows import (
    distribution_rows,
    mean_rows,
    paired_rows,
    replication_rows,
    terminal_rows,
    time_course_rows,
    trace_rows,
)


def write_results(results: Results, folder: Path) -> None:
    save_results(results, folder)
    write_csv(folder / "results.csv", mean_rows(results))
    write_csv(folder / "replications.csv", replication_rows(results))
    write_csv(folder / "terminals.csv", terminal_rows(results))
    write_csv(folder / "trace.csv", trace_rows(results))
    write_csv(folder / "distributions.csv", distribution_rows(results, results.metric_names))
    write_csv(folder / "over-time.csv", time_course_rows(results, results.metric_names))
    write_atomically(folder / "results.tex", latex_table(results))
    if results.baseline is not None:
        write_csv(folder / "paired.csv", paired_rows(results, results.baseline))
    else:
        with writing(folder):  # The differences of an earlier run would no longer match.
            (folder / "paired.csv").unlink(missing_ok=True)
    save_figure(overview(results, results.headline), folder / "results")
    for stem, figure in further_figures(results):
        save_figure(figure, folder / stem)
    if results[0].recorded:
        save_figure(trace_plot(results, results[0]), folder / "trace")
