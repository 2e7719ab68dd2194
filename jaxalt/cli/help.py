"""Help that lists a command's flags under headings, with the common ones first."""

import click

_SECTIONS = {
    "Most used": "life stress use quantile time interval level report json help",
    "More to predict": "mean-life use-profile repeat age forecast next-unit stress-for units",
    "Intervals and checks": "side check resamples seed plan scale information",
    "Priors and sampling": "prior sampler chains draws warmup",
    "Wider models": "fix bound interaction quadratic shape-stress acts-on defective threshold model",
    "Failure modes and batches": "modes mode-life without-mode mixture random",
    "Degradation": "path fails-at transform vary process origin thermal-index keeps remaining",
    "Reading the file": "profiles column layout failed censored all-failed where as-of time-unit date-order decimal "
    "sheet profiles-sheet",
}


class Sectioned(click.Command):
    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            max(each.opts, key=len).removeprefix("--"): record
            for each in self.get_params(context)
            if isinstance(each, click.Option) and (record := each.get_help_record(context))
        }
        sections = {
            title: [records.pop(flag) for flag in flags.split() if flag in records]
            for title, flags in _SECTIONS.items()
        }
        for title, rows in (sections | {"More": list(records.values())}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
