"""PEST control, template and instruction files, read into an ordinary `Problem`."""

from deki_dist.loading.pest.model.exchange import instruction_file, template_file
from deki_dist.loading.pest.model.template import is_template
from deki_dist.loading.pest.project import load_pest

__all__ = ["instruction_file", "is_template", "load_pest", "template_file"]
