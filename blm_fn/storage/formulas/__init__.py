"""A formula's fits and designs, as JSON. Importing this adds their codecs, and needs the extra."""

from blm_fn.formula import Design, Fit
from blm_fn.formula.fitting.digests import DescribedNoise
from blm_fn.storage.formulas import designs, fits
from blm_fn.storage.registry import CODECS, Codec

CODECS |= {
    "formula.Design": Codec(Design, designs.write_design, designs.read_design),
    "formula.Fit": Codec(Fit, fits.write_fit, fits.read_fit),
    "formula.DescribedNoise": Codec(DescribedNoise, fits.write_described, fits.read_described),
}
