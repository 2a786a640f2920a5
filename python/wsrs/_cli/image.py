"""Make a dirty image from Measurement Sets or UVFITS files."""

import argparse

from wsrs import imaging
from wsrs._cli.console import Console, add_quiet
from wsrs._cli.imaging_options import add_imaging_options, keywords_for
from wsrs._files.output import check_outputs
from wsrs._imaging.dirty import summarise
from wsrs._imaging.options import options_among
from wsrs._imaging.products import interval_path
from wsrs._imaging.selection import check_plane_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="FITS", help="the image to write")
    parser.add_argument("--psf", metavar="FITS", help="write the point spread function too")
    parser.add_argument("--png", metavar="PNG", help="draw the image too")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    add_quiet(parser)
    add_imaging_options(parser)


def run(arguments: argparse.Namespace) -> None:
    keywords = keywords_for(imaging.image, arguments)
    keywords["psf"] = arguments.psf is not None
    options = options_among(keywords)
    check_plane_count(arguments.files, options)
    count, overwrite = options.intervals_out or 1, arguments.overwrite
    given = arguments.output, arguments.psf, arguments.png
    outputs = [[path and interval_path(path, n, count) for path in given] for n in range(count)]
    everything = [path for paths in outputs for path in paths]
    with Console(arguments.quiet) as console:
        check_outputs(everything, overwrite=overwrite, inputs=arguments.files)
        made = imaging.image(**keywords)
        images = made if isinstance(made, list) else [made]
        for done, (image, (output, psf, png)) in enumerate(zip(images, outputs, strict=True)):
            console.progress("writing", done / count)
            image.write(output, psf=psf, png=png, overwrite=overwrite)
        console.say(summarise(images))
        console.say_written(*everything)
