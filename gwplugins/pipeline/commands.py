"""What each subcommand does. Imports of Bilby and of physics wait until a command needs them."""

from collections.abc import Sequence
from pathlib import Path

from gwplugins.core.errors import InputError
from gwplugins.core.findings import Section, Table
from gwplugins.core.options import RunOptions, declarations
from gwplugins.core.registry import GROUPS, registered
from gwplugins.core.storage.files import write_text
from gwplugins.pipeline.inis import options_help, starter_ini
from gwplugins.pipeline.reporting.cells import plain_text, printable
from gwplugins.pipeline.settings import Entry, check_label, find_analysis, parse_settings, read_entries


def init(analysis: str, overwrite: bool) -> int:
    """Write a starter ini in the working folder."""
    analysis_class = find_analysis(Entry(analysis, ""))
    check_label(analysis, "analysis")
    path = _unclaimed(Path(f"{analysis}.ini"), overwrite)
    write_text(path, starter_ini(analysis, analysis_class))
    print(f"Wrote {path}. Run it with: gwplugins run {path}")
    return 0


def show_options(command: str, ini: Path | None, overrides: dict[str, str]) -> int:
    """Print the keys of the analysis that an ini or ``--analysis`` names, or else those that all share."""
    entries = read_entries(ini, overrides)
    if command == "campaign":
        from gwplugins.pipeline.campaign.options import CampaignOptions

        print(options_help(declarations(CampaignOptions)))
    if ini is None and "analysis" not in entries:
        print(options_help(declarations(RunOptions)))
        print("\nAdd an ini file or --analysis NAME to see an analysis's own keys.")
    else:
        print(
            options_help(declarations(find_analysis(entries.get("analysis", Entry("cbc", ""))).options_class))
        )
    return 0


def check(ini: Path, overrides: dict[str, str]) -> int:
    """Load a run and describe it."""
    settings = parse_settings(read_entries(ini, overrides))
    from gwplugins.pipeline.check import check_sections
    from gwplugins.pipeline.run import Run

    print(plain_text(check_sections(Run(settings))))
    return 0


def run(ini: Path, overrides: dict[str, str]) -> int:
    """Run or resume, and print the headline numbers."""
    settings = parse_settings(read_entries(ini, overrides))
    from gwplugins.pipeline.reporting.presentation import findings_of, terminal_sections
    from gwplugins.pipeline.run import Run

    loaded = Run(settings)
    result = loaded.run()
    findings = loaded.findings or findings_of(loaded.analysis, result)
    print(f"\n{plain_text(terminal_sections(result, findings, loaded.outputs))}")
    return 0


def campaign(ini: Path, overrides: dict[str, str]) -> int:
    """Run a campaign. The status is 1 if any of its runs failed."""
    from gwplugins.pipeline.campaign.driver import run_campaign

    outcome = run_campaign(read_entries(ini, overrides))
    print(plain_text([*outcome.sections, Section("WARNINGS", outcome.warnings)]))
    print(f"\nReport: {printable(str(outcome.report))}")
    return 1 if outcome.failed else 0


def compare(
    results: Sequence[Path],
    prior_odds: Sequence[float] | None,
    parameters: Sequence[str] | None,
    output: Path,
    overwrite: bool,
) -> int:
    """Print a comparison, and write its page."""
    from gwplugins.pipeline.compare import PAGE_TITLE, compare
    from gwplugins.pipeline.reporting.report import write_report

    # An earlier comparison is remade in seconds; any other file is somebody's work.
    _unclaimed(output, overwrite or (output.is_file() and _is_comparison(output, PAGE_TITLE)))
    sections, warnings = compare(results, prior_odds, parameters)
    write_report(output, PAGE_TITLE, warnings, (), sections)
    print(plain_text([*sections, Section("WARNINGS", warnings), Section("Files", [str(output)])]))
    return 0


def list_plugins() -> int:
    """Print every registered name with the object that it stands for. Nothing is imported."""
    sections = []
    for kind, group in GROUPS.items():
        rows = [(name, point.value.replace(":", ".")) for name, point in registered(kind).items()]
        sections.append(Section(group, [Table([kind, "object"], rows)]))
    print(plain_text(sections))
    return 0


def _is_comparison(path: Path, title: str) -> bool:
    with path.open("rb") as stream:
        return f"<title>{title}</title>".encode() in stream.read(1000)


def _unclaimed(path: Path, overwrite: bool) -> Path:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Move it, or replace it with --overwrite.")
    return path
