"""Runs under the system's Python. Real GNU Radio takes the world's baseband from SOURCE and puts it on a tone.

flowgraph_rig.py SOURCE pub|push|rep tags|plain ADDRESS    into a sink of that kind
flowgraph_rig.py SOURCE FLOWGRAPH.py ARGUMENTS             in place of the radio in that flowgraph
"""

import math
import runpy
import sys

import pmt
from gnuradio import blocks, gr, soapy, zeromq

UNIFORM = "u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64"
EVERY_TYPE = pmt.make_tuple(pmt.from_uint64(7), pmt.make_vector(2, pmt.PMT_T))
for value in (True, False, None, "text", -5, 2**40, 0.5, 1 - 2j, {"a": 1, "b": [1, "two"]}):
    EVERY_TYPE = pmt.cons(pmt.to_pmt(value), EVERY_TYPE)
for kind in UNIFORM:
    EVERY_TYPE = pmt.cons(getattr(pmt, f"make_{kind}vector")(3, 1), EVERY_TYPE)


class Radio(gr.hier_block2):
    def __init__(self, *_):
        super().__init__("radio", gr.io_signature(0, 0, 0), gr.io_signature(1, 1, gr.sizeof_gr_complex))
        add = blocks.add_cc()
        source = zeromq.sub_source(gr.sizeof_gr_complex, 1, SOURCE, 10)
        self.connect(source, blocks.rotator_cc(2 * math.pi / 8), add, self)
        self.connect(blocks.tags_strobe(gr.sizeof_gr_complex, EVERY_TYPE, 3001, pmt.intern("every type")), (add, 1))

    def __getattr__(self, name):
        return (lambda *_: None) if name.startswith("set_") else super().__getattr__(name)


SOURCE, what, *rest = sys.argv[1:]
if what.endswith(".py"):
    soapy.source, sys.argv = Radio, [what, *rest]
    runpy.run_path(what, run_name="__main__")
else:
    flowgraph, radio = gr.top_block(), Radio()
    sink = getattr(zeromq, f"{what}_sink")(gr.sizeof_gr_complex, 1, rest[1], 100, rest[0] == "tags")
    flowgraph.connect(radio, sink)
    flowgraph.run()
