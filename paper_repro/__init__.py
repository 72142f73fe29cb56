"""Every table and figure of the paper, recomputed with the public functions of elvjax."""

from paper_repro.dow_files import read_dow as read_dow
from paper_repro.dow_files import save_dow as save_dow
