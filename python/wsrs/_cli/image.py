"""Make a dirty image from Measurement Sets or UVFITS files."""

import argparse

from wsrs._cli.cluster_options import add_cluster_options, cluster_of
from wsrs._cli.console import Console, add_quiet
from wsrs._cli.imaging_options import add_imaging_options, add_memory, imaging_options
from wsrs._files.output import check_outputs
from wsrs._imaging.dirty import make_image
from wsrs._imaging.selection import select


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="FITS", help="the image to write")
    parser.add_argument("--psf", metavar="FITS", help="write the point spread function too")
    parser.add_argument("--png", metavar="PNG", help="draw the image too")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    add_quiet(parser)
    add_memory(parser)
    add_imaging_options(parser)
    add_cluster_options(parser)


def run(arguments: argparse.Namespace) -> None:
    output, psf, png = arguments.output, arguments.psf, arguments.png
    with Console(arguments.quiet) as console:
        options = imaging_options(arguments)
        check_outputs([output, psf, png], overwrite=arguments.overwrite, inputs=arguments.files)
        selection = select(arguments.files, options)
        with cluster_of(arguments) as cluster:
            make = make_image if cluster is None else cluster.image
            image = make(selection, psf=psf is not None, progress=console.progress)
        console.progress("writing", 0.0)
        image.write(output, psf=psf, png=png, overwrite=arguments.overwrite)
        console.say(str(image))
        console.say_written(output, psf, png)
