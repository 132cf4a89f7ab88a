"""PEST control, template and instruction files, read into an ordinary `Problem`."""

from deki_dist.loading.pest.exchange import instruction_file, template_file
from deki_dist.loading.pest.project import load_pest
from deki_dist.loading.pest.template import is_template

__all__ = ["instruction_file", "is_template", "load_pest", "template_file"]
