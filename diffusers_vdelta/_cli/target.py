"""`vdelta target`."""

from argparse import Namespace

from .._files.writing import together
from .outputs import check_figure, check_outputs
from .targets import inputs_of, target_from


def run(args: Namespace) -> int:
    if args.out and args.out.suffix.lower() != ".json":
        raise ValueError(
            f"A target is saved as JSON, so end {args.out} in .json. --preview draws it."
        )
    files = [path for path in (args.out, args.preview) if path]
    check_figure(args.preview)
    check_outputs(files, args.overwrite, inputs_of(args))
    target = target_from(args, any_kind=True)
    with together(files) as partial:
        if args.out:
            target.save(partial[args.out])
        if args.preview:
            target.plot(partial[args.preview])
    print(repr(target))
    print(
        f"Wrote {' and '.join(map(str, files))}"
        if files
        else "Pass --out to save it, or --preview to draw it."
    )
    return 0
