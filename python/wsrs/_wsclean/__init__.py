"""WSClean's command line, as a translation onto `wsrs.imaging`."""
