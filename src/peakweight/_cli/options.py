"""Flags that the commands on a config and those on a workspace share."""

import click

engine = click.option(
    "--engine",
    type=click.Choice(["native", "cabinetry"]),
    help="Who fits. [default: native, or cabinetry for an ordinary workspace]",
)
calculator = click.option(
    "--calculator",
    type=click.Choice(["auto", "asymptotic", "toys"]),
    help="For significances and limits. [default: auto]",
)
