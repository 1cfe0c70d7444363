"""Work out a stored run's Hessian; several runs are pooled."""

import argparse

from focal_orch.cli._arguments import add_output, add_run, emit_result, open_runs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser, nargs="*")
    add = parser.add_argument
    add("--method", choices=["fit", "covariance"], help="default: the fit, if there is a survey")
    add("--generation", type=int, metavar="N", help="use only the shots up to this generation")
    add(
        "--regularization",
        choices=["relative", "tikhonov", "none"],
        default="relative",
        help="how the covariance is inverted (default: %(default)s)",
    )
    add("--epsilon", type=float, help="the strength of that regularization")
    add_output(parser)


def run(args: argparse.Namespace) -> None:
    from focal_orch._runs._recover import recover_hessian

    with open_runs(args.store, args.run or [None]) as runs:
        result = recover_hessian(
            runs,
            args.method,
            generation=args.generation,
            regularization=args.regularization,
            epsilon=args.epsilon,
        )
        emit_result(args, result, [run.start for run in runs])
