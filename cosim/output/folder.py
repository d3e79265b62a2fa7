"""The files that `--out` writes when a run is complete."""

from pathlib import Path

from cosim.inputs.files import writing
from cosim.output.overview import overview
from cosim.output.plots import save_figure
from cosim.output.sheets import write_csv
from cosim.output.trace_plot import trace_plot
from cosim.results.archive import save_results
from cosim.results.model import Results
from cosim.results.rows import mean_rows, paired_rows, replication_rows, terminal_rows, trace_rows


def write_results(results: Results, folder: Path) -> None:
    save_results(results, folder)
    write_csv(folder / "results.csv", mean_rows(results))
    write_csv(folder / "replications.csv", replication_rows(results))
    write_csv(folder / "terminals.csv", terminal_rows(results))
    write_csv(folder / "trace.csv", trace_rows(results))
    if results.baseline is not None:
        write_csv(folder / "paired.csv", paired_rows(results, results.baseline))
    else:
        with writing(folder):  # differences from an earlier run would no longer match
            (folder / "paired.csv").unlink(missing_ok=True)
    save_figure(overview(results, results.headline), folder / "results")
    if results[0].recorded:
        save_figure(trace_plot(results, results[0]), folder / "trace")
