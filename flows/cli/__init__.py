"""The commands: each parses its flags, calls a flow or the core, and prints.
What a flow needs when Python or a schedule starts it belongs in runtime/.
"""

from resest.flows.cli.entry import build_parser, main

__all__ = ["build_parser", "main"]
